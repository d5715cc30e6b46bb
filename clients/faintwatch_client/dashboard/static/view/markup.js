// The event view's fixed markup. Nothing is ever put into this text.

export const MARKUP = `
<dialog id="event" aria-labelledby="event-title">
  <form method="dialog" class="bar">
    <h2 id="event-title" tabindex="-1" autofocus></h2>
    <button id="event-previous" type="button" title="Key: P" aria-keyshortcuts="p">Previous</button>
    <button id="event-next" type="button" title="Key: N" aria-keyshortcuts="n">Next</button>
    <button>Close</button>
  </form>
  <div id="event-main">
    <p id="clip-note" class="empty" role="status"></p>
    <div id="clip" hidden>
      <div class="bar">
        <span class="buttons">
          <button id="play-raw" class="play" aria-pressed="false" title="Key: B">Play before</button>
          <button id="play-cancelled" class="play" aria-pressed="false" title="Key: A">Play after</button>
          <select id="clip-speed" aria-label="Speed of playback"></select>
        </span>
        <span class="buttons">
          <button id="zoom-out" aria-label="Zoom out" title="Key: −">−</button>
          <button id="zoom-in" aria-label="Zoom in" title="Key: +">+</button>
          <button id="zoom-onset" title="Key: 0">Onset</button>
          <button id="zoom-all" title="Key: W">Whole</button>
          <select id="clip-channel" aria-label="Channel"></select>
        </span>
      </div>
      <div id="clip-plots">
        <div class="bar">
          <h3>Before <span id="clip-method" class="muted"></span></h3>
          <label><input id="clip-flat" type="checkbox"> Against the background</label>
          <label><input id="clip-whole" type="checkbox"> All frequencies</label>
        </div>
        <canvas id="clip-raw" role="img" aria-label="The spectrogram of the raw input"></canvas>
        <h3>After <span id="clip-heard" class="muted"></span></h3>
        <canvas id="clip-cancelled" role="img" aria-label="The spectrogram with the background cancelled"></canvas>
        <h3>Channels <select id="clip-traces" aria-label="Version of the channels"></select>
          <span class="muted">each on its own scale</span></h3>
        <canvas id="clip-channels" role="img" aria-label="All channels on one time axis"></canvas>
        <h3>Power over the whole clip <span id="clip-rise" class="muted"></span></h3>
        <svg id="clip-power" viewBox="0 0 1 1" preserveAspectRatio="none" role="img"
          aria-label="The power of all channels, before and after"></svg>
        <div id="playhead" hidden></div>
      </div>
    </div>
  </div>
  <aside>
    <p id="event-ignored" hidden>Ignored: it raised no alarm.</p>
    <p id="event-chance"></p>
    <svg id="compass" class="compass" viewBox="-100 -100 200 200" role="img"></svg>
    <p id="event-direction"></p>
    <div id="event-actions"></div>
    <dl id="event-facts"></dl>
    <p id="downloads"></p>
    <p id="event-keys" class="muted">Keys: N next, P previous, B and A play, + and − zoom, ← and → move.</p>
  </aside>
</dialog>`;
