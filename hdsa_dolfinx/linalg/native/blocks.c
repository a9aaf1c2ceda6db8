/* Kernels that take blocks with any number of columns. */

/* ---- Between a panel and `count` columns of a block, whose rows are in another order ----
 * Each entry is multiplied by a factor for its column, and by one for its row if given. */

void enter(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *by_column, const double *by_row, const double *block, Stored *panel) {
  for (int64_t i = 0, at = 0; i < rows; i++, at += WIDTH) {
    const double *row = block + order[i] * stride + first, factor = by_row ? by_row[order[i]] : 1;
    if (i + ROWS_AHEAD < rows) PREFETCH_ROW(block + order[i + ROWS_AHEAD] * stride + first, 0);
    PREFETCH_ROW(panel, i + ROWS_AHEAD);
    EACH_COLUMN panel[at + c] = c < count ? factor * by_column[c] * row[c] : 0;
  }
}

void leave(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *by_column, const double *by_row, const Stored *panel, double *block) {
  for (int64_t i = 0, at = 0; i < rows; i++, at += WIDTH) {
    double *row = block + order[i] * stride + first, factor = by_row ? by_row[order[i]] : 1;
    if (i + ROWS_AHEAD < rows) PREFETCH_ROW(block + order[i + ROWS_AHEAD] * stride + first, 0);
    PREFETCH_ROW(panel, i + ROWS_AHEAD);
    EACH_COLUMN if (c < count) row[c] = factor * by_column[c] * panel[at + c];
  }
}

/* ---- Matrices in double precision ---- */

/* y = A x in columns `first` to `last`, a multiple of WIDTH, of blocks with `stride` columns. */
void multiply(const Matrix *A, const double *x, const double *halo, double *y, int64_t stride,
              int64_t first, int64_t last) {
  const Matrix a = *A;
  for (int64_t i = 0; i < a.rows; i++)
    for (int64_t panel = first; panel < last; panel += WIDTH) {
      PREFETCH_ENTRIES(double, a.local, i, ENTRIES_AHEAD)
      PREFETCH_ROW(y + (i + ROWS_AHEAD) * stride + panel, 0);
      ZEROS(double, sum);
      ADD_ROW(sum, double, a.local, i, x + panel, stride)
      ADD_ROW(sum, double, a.remote, i, halo + panel, stride)
      EACH_COLUMN y[i * stride + panel + c] = sum[c];
    }
}
