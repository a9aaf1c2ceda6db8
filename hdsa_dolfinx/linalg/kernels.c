/* Sparse matrices times row-major panels of WIDTH columns, which is set at compile time.
 *
 * One pass over a matrix serves every column, and each of its entries costs one or two vector
 * instructions. Nothing here communicates or allocates. */

#include <stdint.h>

#include "kernels.h"

#define EACH_COLUMN _Pragma("omp simd") for (int c = 0; c < WIDTH; c++)

/* sum += (entries `from` to `to` of `csr`, whose values are of `type`) x */
#define ADD_ENTRIES(sum, type, csr, from, to, x, stride)           \
  for (int32_t k = (from), end = (to); k < end; k++) {             \
    const type entry = ((const type *)(csr).values)[k];            \
    const int64_t row = (int64_t)(csr).columns[k] * (stride);      \
    EACH_COLUMN sum[c] += entry * (x)[row + c];                    \
  }

#define ADD_ROW(sum, type, csr, i, x, stride) \
  ADD_ENTRIES(sum, type, csr, (csr).starts[i], (csr).starts[i + 1], x, stride)

/* ---- Between a panel and `count` columns of a block, whose rows are in another order ---- */

void enter(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *factors, const double *block, double *panel) {
  for (int64_t i = 0, at = 0; i < rows; i++, at += WIDTH) {
    const double *row = block + order[i] * stride + first;
    EACH_COLUMN panel[at + c] = c < count ? factors[c] * row[c] : 0;
  }
}

void leave(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *factors, const double *panel, double *block) {
  for (int64_t i = 0, at = 0; i < rows; i++, at += WIDTH) {
    double *row = block + order[i] * stride + first;
    EACH_COLUMN if (c < count) row[c] = factors[c] * panel[at + c];
  }
}

/* ---- Matrices in double precision ---- */

/* y = A x in columns `first` to `last`, a multiple of WIDTH, of blocks with `stride` columns. */
void multiply(const Matrix *A, const double *x, const double *halo, double *y, int64_t stride,
              int64_t first, int64_t last) {
  const Matrix a = *A;
  for (int64_t i = 0; i < a.rows; i++)
    for (int64_t panel = first; panel < last; panel += WIDTH) {
      double sum[WIDTH] = {0};
      ADD_ROW(sum, double, a.local, i, x + panel, stride)
      ADD_ROW(sum, double, a.remote, i, halo + panel, stride)
      EACH_COLUMN y[i * stride + panel + c] = sum[c];
    }
}

/* previous = coefficient x + (offset + slope A) current - previous */
void clenshaw(const Matrix *A, double coefficient, double offset, double slope,
              const double *x, const double *current, const double *halo, double *previous) {
  const Matrix a = *A;
  for (int64_t i = 0, at = 0; i < a.rows; i++, at += WIDTH) {
    double sum[WIDTH] = {0};
    ADD_ROW(sum, double, a.local, i, current, WIDTH)
    ADD_ROW(sum, double, a.remote, i, halo, WIDTH)
    EACH_COLUMN previous[at + c] =
        coefficient * x[at + c] + offset * current[at + c] + slope * sum[c] - previous[at + c];
  }
}

/* ---- Conjugate gradients ----
 * A direction p may be rounded to single precision, because the solution x and the residual r are
 * both updated in double precision with that same rounded p. */

/* q = A p, and pq = p . q */
void curvature(const Matrix *A, const float *p, const float *halo, double *q, double *pq) {
  const Matrix a = *A;
  double dot[WIDTH] = {0};
  for (int64_t i = 0, at = 0; i < a.rows; i++, at += WIDTH) {
    double sum[WIDTH] = {0};
    ADD_ROW(sum, double, a.local, i, p, WIDTH)
    ADD_ROW(sum, double, a.remote, i, halo, WIDTH)
    EACH_COLUMN {
      q[at + c] = sum[c];
      dot[c] += sum[c] * p[at + c];
    }
  }
  EACH_COLUMN pq[c] = dot[c];
}

/* r -= step q, with a copy in single precision for the V-cycle */
void advance(int64_t rows, const double *step, const double *q, double *r, float *rounded) {
  for (int64_t at = 0; at < rows * WIDTH; at += WIDTH) EACH_COLUMN {
      r[at + c] -= step[c] * q[at + c];
      rounded[at + c] = (float)r[at + c];
    }
}

/* x += step p, and then p = z + keep p */
void turn(int64_t rows, const double *step, const double *keep, const float *z, float *p,
          double *x) {
  for (int64_t at = 0; at < rows * WIDTH; at += WIDTH) EACH_COLUMN {
      x[at + c] += step[c] * p[at + c];
      p[at + c] = (float)(z[at + c] + keep[c] * p[at + c]);
    }
}

/* ---- The V-cycle, with matrices in single precision ---- */

/* A forward sweep on A x = b from x = 0, which needs the lower triangle alone. */
void sweep_down(const Matrix *A, const Smoother *S, const float *b, float *x) {
  const Matrix a = *A;
  for (int64_t i = 0, at = 0; i < a.rows; i++, at += WIDTH) {
    float sum[WIDTH] = {0};
    const float inverse = 1 / S->pivots[i];
    ADD_ENTRIES(sum, float, a.local, a.local.starts[i], S->diagonal[i], x, WIDTH)
    EACH_COLUMN x[at + c] = inverse * (b[at + c] - sum[c]);
  }
}

/* r = b - A x after sweep_down, which has already balanced b with the lower triangle. */
void remainder_of_sweep(const Matrix *A, const Smoother *S, const float *x, const float *halo,
                        float *r) {
  const Matrix a = *A;
  for (int64_t i = 0, at = 0; i < a.rows; i++, at += WIDTH) {
    float sum[WIDTH] = {0};
    const float pivot = S->pivots[i];
    ADD_ENTRIES(sum, float, a.local, S->diagonal[i], a.local.starts[i + 1], x, WIDTH)
    ADD_ROW(sum, float, a.remote, i, halo, WIDTH)
    EACH_COLUMN r[at + c] = pivot * x[at + c] - sum[c];
  }
}

/* y = A x, or y += A x */
void transfer(const Matrix *A, const float *x, const float *halo, int add, float *y) {
  const Matrix a = *A;
  for (int64_t i = 0, at = 0; i < a.rows; i++, at += WIDTH) {
    float sum[WIDTH] = {0};
    if (add) EACH_COLUMN sum[c] = y[at + c];
    ADD_ROW(sum, float, a.local, i, x, WIDTH)
    ADD_ROW(sum, float, a.remote, i, halo, WIDTH)
    EACH_COLUMN y[at + c] = sum[c];
  }
}

/* A backward sweep on A x = b. The two rows of `dots` get b . x and x . x. */
void sweep_up(const Matrix *A, const Smoother *S, const float *b, float *x, const float *halo,
              double *dots) {
  const Matrix a = *A;
  double bx[WIDTH] = {0}, xx[WIDTH] = {0};
  for (int64_t i = a.rows - 1, at = i * WIDTH; i >= 0; i--, at -= WIDTH) {
    float sum[WIDTH] = {0};
    const float inverse = 1 / S->pivots[i];
    ADD_ROW(sum, float, a.remote, i, halo, WIDTH)
    ADD_ROW(sum, float, a.local, i, x, WIDTH)
    EACH_COLUMN {
      const float value = x[at + c] + inverse * (b[at + c] - sum[c]);
      x[at + c] = value;
      bx[c] += (double)value * b[at + c];
      xx[c] += (double)value * value;
    }
  }
  EACH_COLUMN {
    dots[c] = bx[c];
    dots[WIDTH + c] = xx[c];
  }
}
