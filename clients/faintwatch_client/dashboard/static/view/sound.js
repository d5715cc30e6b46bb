// Playback. What is too slow to hear is sped up, and radio is shifted to positive frequencies and slowed.

import { figure } from "../format.js";
import { clamp, fft, powerOfTwo, spectrumOf } from "./signal.js";

const HEARING_HZ = [40, 16000];
const LOWEST_SHIFTED_HZ = 200;
const LEAST_OUTPUT_HZ = 40000;
const LONGEST_S = 30;
const PEAK = 0.7;

// The speed that brings the band into hearing: 1 for sound, and otherwise a round number.
export function usualSpeed({ band_hz: [low, high], is_complex }) {
  if (!is_complex && high >= 400 && high <= 24000) return 1;
  // The band's foot goes to 100 Hz, but no faster than need be, since a clip is soon over.
  const faster = clamp(100 / low, 600 / high, 3000 / high);
  const ideal = is_complex ? 4000 / (high - low) : high > 24000 ? 8000 / high : faster;
  const decade = 10 ** Math.floor(Math.log10(ideal));
  return decade * [5, 2, 1].find((factor) => factor * decade <= ideal * 1.0001);
}

export const speedWords = (speed) =>
  speed === 1 ? "True speed" : speed > 1 ? `${figure(speed)}× faster` : `${figure(1 / speed)}× slower`;

// One channel over `range_s`, as {samples, rate_hz} for a loudspeaker, and the span that it covers.
export function audible(clip, channel, range_s, speed) {
  const start = Math.max(Math.round(clip.sampleAt(range_s[0])), 0);
  const most = Math.min(LONGEST_S * speed * clip.rate_hz, 2 ** 21);
  const stop = Math.min(Math.round(clip.sampleAt(range_s[1])), clip.n_samples, start + Math.ceil(most));
  const [size, played_hz] = [powerOfTwo(stop - start), clip.rate_hz * speed];
  const input = spectrumOf(channel, start, stop, size, Math.min(0.005 * played_hz, (stop - start) / 10));
  const bin_hz = played_hz / size;
  const outputSize = powerOfTwo(LEAST_OUTPUT_HZ / bin_hz);
  const [re, im] = [new Float64Array(outputSize), new Float64Array(outputSize)];
  const [low, high] = (clip.is_complex ? clip.band_hz : clip.whole_hz).map(
    (hz) => (hz * size) / clip.rate_hz,
  );
  const shift = clip.is_complex ? Math.round(LOWEST_SHIFTED_HZ / bin_hz - low) : 0;
  for (let bin = Math.ceil(low); bin < high; bin++) {
    // What cannot be heard is left out, or a swell far under hearing would set the volume.
    const hz = (bin + shift) * bin_hz;
    const gain = hz > HEARING_HZ[1] ? 0 : clamp(2 * (hz / HEARING_HZ[0]) - 1, 0, 1);
    if (!gain) continue;
    re[bin + shift] = gain * input.re[bin & (size - 1)];
    im[bin + shift] = gain * input.im[bin & (size - 1)];
  }
  fft(im, re);
  const samples = re.subarray(0, Math.ceil(((stop - start) * outputSize) / size));
  const peak = samples.reduce((largest, value) => Math.max(largest, Math.abs(value)), 0) || 1;
  return {
    samples: new Float32Array(samples.map((value) => (PEAK * value) / peak)),
    rate_hz: outputSize * bin_hz,
    range_s: [start, stop].map((sample) => (sample - clip.onset_sample) / clip.rate_hz),
  };
}

let context = null;

// Calls `onTime` with the time being heard, and last with null. Returns a function that stops it.
export function play({ samples, rate_hz, range_s }, onTime) {
  context ??= new AudioContext();
  context.resume();
  const buffer = new AudioBuffer({ length: samples.length, sampleRate: Math.min(rate_hz, 96000) });
  buffer.copyToChannel(samples, 0);
  const source = new AudioBufferSourceNode(context, { buffer });
  const began = context.currentTime;
  let playing = true;
  const stop = () => {
    if (!playing) return;
    playing = false;
    source.stop();
    onTime(null);
  };
  const follow = () => {
    if (!playing) return;
    onTime(
      range_s[0] + Math.min((context.currentTime - began) / buffer.duration, 1) * (range_s[1] - range_s[0]),
    );
    requestAnimationFrame(follow);
  };
  source.addEventListener("ended", stop);
  source.connect(context.destination);
  source.start();
  follow();
  return stop;
}
