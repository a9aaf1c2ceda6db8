/* Gaussian noise. */

/* The values of noise.py's standard_normal. `quantiles` is the table that it describes. */
void standard_normal(int64_t rows, int64_t columns, const uint64_t *keys, const uint64_t *stream_ids,
                     const double *quantiles, double *noise) {
  enum { RUN = 64 };
  uint64_t bits[RUN], pieces[RUN];
  _Alignas(64) double positions[RUN], signs[RUN], copies[RUN][8];
  for (int64_t i = 0, j = 0, left = rows * columns; left > 0; left -= RUN, noise += RUN) {
    const int count = left < RUN ? left : RUN;
    for (int k = 0; k < count;) {
      const int run = columns - j < count - k ? columns - j : count - k;
      for (int m = 0; m < run; m++) bits[k + m] = keys[i] + stream_ids[j + m];
      k += run, j += run;
      if (j == columns) i++, j = 0;
    }
    /* The hash is vectorised if it has a loop of its own, apart from the table's. */
    for (int k = 0; k < count; k++) {
      uint64_t hash = bits[k] + 0x9E3779B97F4A7C15;
      hash = (hash ^ hash >> 30) * 0xBF58476D1CE4E5B9;
      hash = (hash ^ hash >> 27) * 0x94D049BB133111EB;
      hash ^= hash >> 31;
      const uint64_t upper_half = hash >> 63;
      const double tail = (int64_t)((hash ^ -upper_half) >> 11 | 1);
      memcpy(&hash, &tail, sizeof hash);
      pieces[k] = 8 * ((hash >> 48) - (1023 << 4));
      positions[k] = (int64_t)(hash << 16 >> 16) * 0x1p-47 - 1;
      signs[k] = 1 - 2 * (int64_t)upper_half;
    }
    for (int k = 0; k < count; k++) memcpy(copies[k], quantiles + pieces[k], sizeof *copies);
    for (int k = 0; k < count; k++) {
      double value = copies[k][7];
      for (int power = 6; power >= 0; power--) value = value * positions[k] + copies[k][power];
      noise[k] = signs[k] * value;
    }
  }
}
