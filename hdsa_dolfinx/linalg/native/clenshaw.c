/* Clenshaw's recurrence, with the matrix and the arithmetic in the type Stored. */

/* Row i of previous = step[0] x + (step[1] + step[2] A) current - previous */
static inline void clenshaw_row(const Matrix *a, int64_t i, const Stored *step, const Stored *x,
                                const Stored *halo, const Stored *current, Stored *previous) {
  const int64_t at = i * WIDTH;
  ZEROS(Stored, sum);
  ADD_ROW(sum, Stored, a->local, i, current, WIDTH)
  if (halo) ADD_ROW(sum, Stored, a->remote, i, halo, WIDTH)
  EACH_COLUMN previous[at + c] =
      step[0] * x[at + c] + step[1] * current[at + c] + step[2] * sum[c] - previous[at + c];
}

/* One step in some rows */
void clenshaw_rows(const Matrix *A, int64_t count, const int32_t *rows, const double *step,
                   const Stored *x, const Stored *halo, const Stored *current, Stored *previous) {
  const Matrix a = *A;
  const Stored factors[3] = {step[0], step[1], step[2]};
  for (int64_t k = 0; k < count; k++)
    clenshaw_row(&a, rows[k], factors, x, halo, current, previous);
}

/* `count` steps, each `bandwidth` rows behind the last, and with `even` and `odd` swapped.
 * Step s leaves out the rows whose distance from the halo is less than s. So only the first step
 * reads the halo, and only it waits for memory. */
void clenshaw_wave(const Matrix *A, int count, const double *steps, int64_t bandwidth,
                   const uint8_t *distances, const Stored *x, const Stored *halo, Stored *even,
                   Stored *odd) {
  const Matrix a = *A;
  const int64_t chunk = 1024;
  for (int64_t front = 0; front < a.rows + (count - 1) * bandwidth; front += chunk)
    for (int s = 0; s < count; s++) {
      const int64_t start = front - s * bandwidth, first = start > 0 ? start : 0;
      const int64_t last = start + chunk < a.rows ? start + chunk : a.rows;
      const Stored factors[3] = {steps[3 * s], steps[3 * s + 1], steps[3 * s + 2]};
      Stored *current = s % 2 ? odd : even, *previous = s % 2 ? even : odd;
      for (int64_t i = first; s == 0 && i < last; i++) {
        PREFETCH_PRODUCT(Stored, a.local, i, current);
        PREFETCH_ROW(x, i + ROWS_AHEAD);
        PREFETCH_ROW(previous, i + ROWS_AHEAD);
        clenshaw_row(&a, i, factors, x, halo, current, previous);
      }
      for (int64_t i = first; s > 0 && i < last; i++)
        if (distances[i] >= s) clenshaw_row(&a, i, factors, x, 0, current, previous);
    }
}
