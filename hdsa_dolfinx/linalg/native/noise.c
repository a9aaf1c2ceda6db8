/* Gaussian noise: the values of noise.py's standard_normal, from the table that it describes.
 * Each stage has a loop of its own over a run of values, so that the compiler vectorises it. */

#define RUN 64

static inline double from_bits(uint64_t bits) {
  double value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

static inline uint64_t to_bits(double value) {
  uint64_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

/* An integer below 2^52 as a double. Before AVX-512 there is no vector instruction for a cast. */
static inline double converted(uint64_t whole) {
  return from_bits(to_bits(0x1p52) | whole) - 0x1p52;
}

static inline void quantiles_of(int count, const uint64_t *seeds, const double *table,
                                double *noise) {
  _Alignas(64) uint64_t pieces[RUN], signs[RUN];
  _Alignas(64) double positions[RUN], copies[RUN][8];
  for (int k = 0; k < count; k++) {
    uint64_t bits = seeds[k] + 0x9E3779B97F4A7C15;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
    bits ^= bits >> 31;
    const uint64_t upper_half = bits >> 63;
    const uint64_t tail = to_bits(converted((bits ^ -upper_half) >> 11 | 1));
    pieces[k] = 8 * ((tail >> 48) - (1023 << 4));
    positions[k] = converted(tail << 16 >> 16) * 0x1p-47 - 1;
    signs[k] = upper_half << 63;
  }
  for (int k = 0; k < count; k++) memcpy(copies[k], table + pieces[k], sizeof *copies);
  for (int k = 0; k < count; k++) {
    double value = copies[k][7];
    for (int power = 6; power >= 0; power--) value = value * positions[k] + copies[k][power];
    noise[k] = from_bits(to_bits(value) ^ signs[k]);
  }
}

void standard_normal(int64_t rows, int64_t columns, const uint64_t *keys,
                     const uint64_t *stream_ids, const double *quantiles, double *noise) {
  uint64_t seeds[RUN];
  for (int64_t i = 0, j = 0, left = rows * columns; left > 0; left -= RUN, noise += RUN) {
    const int count = left < RUN ? left : RUN;
    for (int k = 0; k < count;) {
      const int in_row = columns - j < count - k ? columns - j : count - k;
      for (int m = 0; m < in_row; m++) seeds[k + m] = keys[i] + stream_ids[j + m];
      k += in_row, j += in_row;
      if (j == columns) i++, j = 0;
    }
    quantiles_of(count, seeds, quantiles, noise);
  }
}
