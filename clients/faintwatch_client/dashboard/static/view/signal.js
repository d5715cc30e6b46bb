// A clip's samples, and the transforms that the plots and the sound share.
// A channel is {re, im}, with im null for real samples. Missing samples are NaN.

const MISSING = -32768;

export const powerOfTwo = (least) => 2 ** Math.max(1, Math.ceil(Math.log2(least)));
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function unpackChannels({ steps, base64 }, n, isComplex) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const codes = new Int16Array(bytes.buffer);
  const row = (index, step) => {
    const values = new Float32Array(n);
    for (let i = 0, at = index * n; i < n; i++, at++)
      values[i] = codes[at] === MISSING ? NaN : codes[at] * step;
    return values;
  };
  return steps.map((step, index) =>
    isComplex
      ? { re: row(2 * index, step), im: row(2 * index + 1, step) }
      : { re: row(index, step), im: null },
  );
}

// From what `Excerpt.pack` made. Times are seconds from the onset.
export function unpack(packed) {
  const { rate_hz, is_complex, n_samples, onset_sample } = packed;
  const whole_hz = [is_complex ? -rate_hz / 2 : 0, rate_hz / 2];
  return {
    ...packed,
    whole_hz,
    band_hz: packed.band_hz ?? whole_hz,
    range_s: [-onset_sample / rate_hz, (n_samples - onset_sample) / rate_hz],
    sampleAt: (time_s) => onset_sample + time_s * rate_hz,
    raw: unpackChannels(packed.raw, n_samples, is_complex),
    cancelled: unpackChannels(packed.cancelled, n_samples, is_complex),
  };
}

const twiddles = new Map();

// The discrete Fourier transform, in place, for a power of two. With `re` and `im` swapped it is the inverse,
// but for the factor 1/n.
export function fft(re, im) {
  const n = re.length;
  if (!twiddles.has(n)) {
    const table = (wave) => new Float64Array(n / 2).map((_, k) => wave((-2 * Math.PI * k) / n));
    twiddles.set(n, [table(Math.cos), table(Math.sin)]);
  }
  const [cos, sin] = twiddles.get(n);
  for (let i = 1, j = 0; i < n; i++) {
    let bit = n >> 1;
    for (; j & bit; bit >>= 1) j ^= bit;
    j ^= bit;
    if (i >= j) continue;
    const real = re[i];
    const imaginary = im[i];
    re[i] = re[j];
    im[i] = im[j];
    re[j] = real;
    im[j] = imaginary;
  }
  for (let half = 1, stride = n / 2; half < n; half *= 2, stride /= 2) {
    for (let first = 0; first < n; first += 2 * half) {
      for (let a = first, b = first + half, k = 0; a < first + half; a++, b++, k += stride) {
        const real = re[b] * cos[k] - im[b] * sin[k];
        const imaginary = re[b] * sin[k] + im[b] * cos[k];
        re[b] = re[a] - real;
        im[b] = im[a] - imaginary;
        re[a] += real;
        im[a] += imaginary;
      }
    }
  }
}

// The transform of samples `start` to `stop`, padded to `size`, with `ramp` samples faded at each end.
export function spectrumOf(channel, start, stop, size, ramp) {
  const [re, im] = [new Float64Array(size), new Float64Array(size)];
  for (let i = 0; i < stop - start; i++) {
    const edge = Math.min(i + 0.5, stop - start - i - 0.5);
    const weight = edge < ramp ? Math.sin((Math.PI * edge) / (2 * ramp)) ** 2 : 1;
    re[i] = weight * channel.re[start + i] || 0;
    if (channel.im) im[i] = weight * channel.im[start + i] || 0;
  }
  fft(re, im);
  return { re, im };
}

// A filter with no delay. It falls off gently outside the band, so that it does not ring before an onset.
export function bandPass(channel, rate_hz, [low_hz, high_hz]) {
  const n = channel.re.length;
  const size = powerOfTwo(n);
  const width_hz = high_hz - low_hz;
  const { re, im } = spectrumOf(channel, 0, n, size, Math.min(n / 20, (2 * rate_hz) / width_hz));
  const above_hz = width_hz / 3;
  const below_hz = channel.im || !low_hz ? above_hz : Math.min(above_hz, 0.75 * low_hz);
  for (let k = 0; k < size; k++) {
    const signed_hz = ((k < size / 2 ? k : k - size) * rate_hz) / size;
    const hz = channel.im ? signed_hz : Math.abs(signed_hz);
    const inside = clamp(1 - Math.max((low_hz - hz) / below_hz, (hz - high_hz) / above_hz), 0, 1);
    const gain = Math.sin((Math.PI / 2) * inside) ** 2 / size;
    re[k] *= gain;
    im[k] *= gain;
  }
  fft(im, re);
  const keepingGaps = (values) => channel.re.map((value, i) => (Number.isNaN(value) ? NaN : values[i]));
  return { re: keepingGaps(re), im: channel.im && keepingGaps(im) };
}

// The sum of squares over samples `start` to `stop`, and how many of them are known.
export function energy({ re, im }, start, stop) {
  let [sum, known] = [0, 0];
  for (let i = Math.max(start, 0); i < Math.min(stop, re.length); i++) {
    if (Number.isNaN(re[i])) continue;
    sum += re[i] ** 2 + (im ? im[i] ** 2 : 0);
    known++;
  }
  return [sum, known];
}

// The value under which `share` of the finite ones lie, or NaN if there are none.
export function quantile(values, share) {
  const sorted = Float32Array.from(values).filter(Number.isFinite).sort();
  return sorted[Math.floor(share * (sorted.length - 1))] ?? NaN;
}
