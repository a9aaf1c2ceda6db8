/* The V-cycle, with matrices in single precision.
 * multigrid.py derives these two sweeps. The coupling C is null if there is no coarser level.
 * Its rows are short and uneven, so it takes a chunk at a time, in the order of their lengths.
 * Otherwise the processor would mispredict the end of nearly every row. */

#define SCATTER_ROW(value, csr, i, target) \
  SCATTER(value, float, csr, (csr).starts[i], (csr).starts[i + 1], target)

/* x = F^-1 b, and coarse -= C^T x */
void sweep_down(const Smoother *S, const Coupling *C, const float *b, float *x, float *coarse,
                float *coarse_halo) {
  const Smoother s = *S;
  const Matrix coupling = C ? *C->sorted : (Matrix){0};
  for (int64_t first = 0; first < s.rows; first += CHUNK) {
    const int64_t last = first + CHUNK < s.rows ? first + CHUNK : s.rows;
    for (int64_t i = first, at = i * WIDTH; i < last; i++, at += WIDTH) {
      PREFETCH_ENTRIES(float, s.lower, i, ENTRIES_AHEAD)
      PREFETCH_ROW(b, i + ROWS_AHEAD);
      PREFETCH_ROW(x, i + ROWS_AHEAD);
      ZEROS(float, sum);
      const float inverse = s.inverses[i];
      ADD_ROW(sum, float, s.lower, i, x, WIDTH)
      EACH_COLUMN x[at + c] = inverse * (b[at + c] - sum[c]);
    }
    for (int64_t i = first; C && i < last; i++) {
      PREFETCH_ENTRIES(float, coupling.local, i, ENTRIES_AHEAD)
      float value[WIDTH];
      const float *row = x + (first + C->order[i]) * WIDTH;
      EACH_COLUMN value[c] = row[c];
      SCATTER_ROW(value, coupling.local, i, coarse)
      SCATTER_ROW(value, coupling.remote, i, coarse_halo)
    }
  }
}

/* x = F^-T ((F + F^T - A) x - C coarse). The two rows of `dots` get b . x and x . x. */
void sweep_up(const Smoother *S, const Coupling *C, const float *b, float *x, const float *halo,
              const float *coarse, const float *coarse_halo, double *dots) {
  const Smoother s = *S;
  const Matrix coupling = C ? *C->sorted : (Matrix){0};
  double bx[WIDTH] = {0}, xx[WIDTH] = {0};
  _Alignas(64) float corrections[CHUNK][WIDTH] = {0};
  for (int64_t first = s.rows / CHUNK * CHUNK; first >= 0; first -= CHUNK) {
    const int64_t last = first + CHUNK < s.rows ? first + CHUNK : s.rows;
    for (int64_t i = last - 1; C && i >= first; i--) {
      PREFETCH_ENTRIES(float, coupling.local, i, -ENTRIES_AHEAD)
      ZEROS(float, sum);
      ADD_ROW(sum, float, coupling.remote, i, coarse_halo, WIDTH)
      ADD_ROW(sum, float, coupling.local, i, coarse, WIDTH)
      float *row = corrections[C->order[i]];
      EACH_COLUMN row[c] = sum[c];
    }
    for (int64_t i = last - 1, at = i * WIDTH; i >= first; i--, at -= WIDTH) {
      PREFETCH_ENTRIES(float, s.upper, i, -ENTRIES_AHEAD)
      PREFETCH_ROW(b, i - ROWS_AHEAD);
      PREFETCH_ROW(x, i - ROWS_AHEAD);
      float sum[WIDTH];
      EACH_COLUMN sum[c] = corrections[i - first][c];
      const float inverse = s.inverses[i], kept = s.kept[i];
      ADD_ROW(sum, float, s.remote, i, halo, WIDTH)
      /* The nearest rows come last, because they have only just been written. */
      for (int64_t k = s.upper.starts[i + 1] - 1, start = s.upper.starts[i]; k >= start; k--)
        ADD_ENTRY(sum, float, s.upper, k, x, WIDTH)
      EACH_COLUMN {
        const float value = kept * x[at + c] - inverse * sum[c];
        x[at + c] = value;
        bx[c] += (double)value * b[at + c];
        xx[c] += (double)value * value;
      }
    }
  }
  EACH_COLUMN {
    dots[c] = bx[c];
    dots[WIDTH + c] = xx[c];
  }
}
