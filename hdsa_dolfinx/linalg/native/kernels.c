/* Sparse matrices times row-major panels of WIDTH columns, which is set at compile time.
 * So is STORED, the type of the Krylov methods' vectors. Their arithmetic is in double precision.
 *
 * One pass over a matrix serves every column, and each of its entries costs one or two vector
 * instructions. Nothing here communicates or allocates. */

#include <stdint.h>
#include <string.h>

#ifdef __AVX__
#include <immintrin.h>
#endif

typedef STORED Stored;
#include "kernels.h"

/* With one column, GCC would vectorise along the short rows of a matrix instead. */
#if WIDTH == 1 && defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-tree-loop-vectorize")
#endif

#define EACH_COLUMN _Pragma("omp simd") for (int c = 0; c < WIDTH; c++)

/* With "= {0}", GCC 12 clears a row by a string instruction or in narrow pieces, and then waits. */
#define ZEROS(type, name) \
  type name[WIDTH];       \
  EACH_COLUMN name[c] = 0

/* sum += (entry k of `csr`, whose values are of `type`) x */
#define ADD_ENTRY(sum, type, csr, k, x, stride)               \
  {                                                           \
    const type entry = ((const type *)(csr).values)[k];       \
    const int64_t row = (int64_t)(csr).columns[k] * (stride); \
    EACH_COLUMN sum[c] += entry * (x)[row + c];               \
  }

#define ADD_ROW(sum, type, csr, i, x, stride)                                \
  for (int64_t k = (csr).starts[i], end = (csr).starts[i + 1]; k < end; k++) \
  ADD_ENTRY(sum, type, csr, k, x, stride)

/* target[the columns of entries `first` to `last` of `csr`] -= (those entries) value */
#define SCATTER(value, type, csr, first, last, target)        \
  for (int64_t k = (first), end = (last); k < end; k++) {     \
    const type entry = ((const type *)(csr).values)[k];       \
    type *row = (target) + (int64_t)(csr).columns[k] * WIDTH; \
    EACH_COLUMN row[c] -= entry * value[c];                   \
  }

/* ---- Noise ---- */

/* The values of noise.py's standard_normal. `quantiles` is the table that it describes. */
void standard_normal(int64_t rows, int64_t columns, const uint64_t *keys, const uint64_t *stream_ids,
                     const double *quantiles, double *noise) {
  for (int64_t i = 0; i < rows; i++)
    for (int64_t j = 0; j < columns; j++) {
      uint64_t bits = keys[i] + stream_ids[j] + 0x9E3779B97F4A7C15;
      bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
      bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
      bits ^= bits >> 31;
      const uint64_t upper_half = bits >> 63;
      const double tail = (int64_t)((bits ^ -upper_half) >> 11 | 1);
      memcpy(&bits, &tail, sizeof bits);
      const double *piece = quantiles + 8 * ((bits >> 48) - (1023 << 4));
      const double position = (int64_t)(bits << 16 >> 16) * 0x1p-47 - 1;
      double value = piece[7];
      for (int power = 6; power >= 0; power--) value = value * position + piece[power];
      noise[i * columns + j] = (1 - 2 * (int)upper_half) * value;
    }
}

/* ---- Between a panel and `count` columns of a block, whose rows are in another order ----
 * Each entry is multiplied by a factor for its column, and one for its row unless those are null. */

void enter(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *by_column, const double *by_row, const double *block, Stored *panel) {
  for (int64_t i = 0, at = 0; i < rows; i++, at += WIDTH) {
    const double *row = block + order[i] * stride + first, factor = by_row ? by_row[order[i]] : 1;
    EACH_COLUMN panel[at + c] = c < count ? factor * by_column[c] * row[c] : 0;
  }
}

void leave(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *by_column, const double *by_row, const Stored *panel, double *block) {
  for (int64_t i = 0, at = 0; i < rows; i++, at += WIDTH) {
    double *row = block + order[i] * stride + first, factor = by_row ? by_row[order[i]] : 1;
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
      ZEROS(double, sum);
      ADD_ROW(sum, double, a.local, i, x + panel, stride)
      ADD_ROW(sum, double, a.remote, i, halo + panel, stride)
      EACH_COLUMN y[i * stride + panel + c] = sum[c];
    }
}

/* x = (U^T D U)^-1 x, where each row of U starts with its unit diagonal entry */
void substitute(int64_t rows, const Csr *upper, const double *pivots, double *x) {
  const Csr u = *upper;
  for (int64_t i = 0, at = 0; i < rows; i++, at += WIDTH) {
    double value[WIDTH];
    EACH_COLUMN value[c] = x[at + c];
    SCATTER(value, double, u, u.starts[i] + 1, u.starts[i + 1], x)
  }
  for (int64_t i = rows - 1, at = i * WIDTH; i >= 0; i--, at -= WIDTH) {
    ZEROS(double, sum);
    const double inverse = 1 / pivots[i];
    for (int64_t k = u.starts[i + 1] - 1, diagonal = u.starts[i]; k > diagonal; k--)
      ADD_ENTRY(sum, double, u, k, x, WIDTH)
    EACH_COLUMN x[at + c] = inverse * x[at + c] - sum[c];
  }
}

/* ---- Clenshaw's recurrence ---- */

/* Row i of previous = step[0] x + (step[1] + step[2] A) current - previous */
static inline void clenshaw_row(const Matrix *a, int64_t i, const double *step, const double *x,
                                const double *halo, const double *current, double *previous) {
  const double of_x = step[0], of_current = step[1], of_product = step[2];
  const int64_t at = i * WIDTH;
  ZEROS(double, sum);
  ADD_ROW(sum, double, a->local, i, current, WIDTH)
  ADD_ROW(sum, double, a->remote, i, halo, WIDTH)
  EACH_COLUMN previous[at + c] =
      of_x * x[at + c] + of_current * current[at + c] + of_product * sum[c] - previous[at + c];
}

/* One step in some rows */
void clenshaw_rows(const Matrix *A, int64_t count, const int32_t *rows, const double *step,
                   const double *x, const double *halo, const double *current, double *previous) {
  const Matrix a = *A;
  for (int64_t k = 0; k < count; k++) clenshaw_row(&a, rows[k], step, x, halo, current, previous);
}

/* `count` steps, each `bandwidth` rows behind the last, and with `even` and `odd` swapped.
 * Step s leaves out the rows whose distance from the halo is less than s. */
void clenshaw_wave(const Matrix *A, int count, const double *steps, int64_t bandwidth,
                   const uint8_t *distances, const double *x, const double *halo, double *even,
                   double *odd) {
  const Matrix a = *A;
  const int64_t chunk = 256;
  for (int64_t front = 0; front < a.rows + (count - 1) * bandwidth; front += chunk)
    for (int s = 0; s < count; s++) {
      const int64_t first = front - s * bandwidth, last = first + chunk;
      double *current = s % 2 ? odd : even, *previous = s % 2 ? even : odd;
      for (int64_t i = first > 0 ? first : 0; i < last && i < a.rows; i++)
        if (distances[i] >= s) clenshaw_row(&a, i, steps + 3 * s, x, halo, current, previous);
    }
}

/* ---- Conjugate gradients ----
 * A direction p may be rounded to single precision, because the solution x and the residual r are
 * both updated in double precision with that same rounded p. */

/* sum = row i of A x, in double precision */
static inline void widened_row(const Matrix *a, int64_t i, const float *x, const float *halo,
                               double *sum) {
#if defined(__AVX__) && WIDTH >= 4
  /* GCC would load eight numbers and split them, where it could convert four from memory. */
  __m256d fours[WIDTH / 4];
  for (int c = 0; c < WIDTH / 4; c++) fours[c] = _mm256_setzero_pd();
  for (int64_t k = a->local.starts[i], end = a->local.starts[i + 1]; k < end; k++) {
    const __m256d entry = _mm256_set1_pd(((const double *)a->local.values)[k]);
    const float *row = x + (int64_t)a->local.columns[k] * WIDTH;
    for (int c = 0; c < WIDTH / 4; c++)
      fours[c] += entry * _mm256_cvtps_pd(_mm_loadu_ps(row + 4 * c));
  }
  for (int c = 0; c < WIDTH / 4; c++) _mm256_storeu_pd(sum + 4 * c, fours[c]);
#else
  EACH_COLUMN sum[c] = 0;
  ADD_ROW(sum, double, a->local, i, x, WIDTH)
#endif
  ADD_ROW(sum, double, a->remote, i, halo, WIDTH)
}

/* q = A p, and pq = p . q */
void curvature(const Matrix *A, const float *p, const float *halo, Stored *q, double *pq) {
  const Matrix a = *A;
  double dot[WIDTH] = {0};
  for (int64_t i = 0, at = 0; i < a.rows; i++, at += WIDTH) {
    double sum[WIDTH];
    widened_row(&a, i, p, halo, sum);
    EACH_COLUMN {
      q[at + c] = sum[c];
      dot[c] += sum[c] * p[at + c];
    }
  }
  EACH_COLUMN pq[c] = dot[c];
}

/* r -= step q, with a copy in single precision for the V-cycle */
void advance(int64_t rows, const double *step, const Stored *q, Stored *r, float *rounded) {
  for (int64_t at = 0; at < rows * WIDTH; at += WIDTH) EACH_COLUMN {
      r[at + c] -= step[c] * q[at + c];
      rounded[at + c] = (float)r[at + c];
    }
}

/* x += step p, and then p = z + keep p */
void turn(int64_t rows, const double *step, const double *keep, const float *z, float *p,
          Stored *x) {
  for (int64_t at = 0; at < rows * WIDTH; at += WIDTH) EACH_COLUMN {
      x[at + c] += step[c] * p[at + c];
      p[at + c] = (float)(z[at + c] + keep[c] * p[at + c]);
    }
}

/* ---- BiCGStab, whose preconditioned vectors z are in single precision likewise ---- */

/* q = A z. The two rows of `dots` get q . other and q . q. */
void image(const Matrix *A, const float *z, const float *halo, Stored *q, const Stored *other,
           double *dots) {
  const Matrix a = *A;
  double mixed[WIDTH] = {0}, square[WIDTH] = {0};
  for (int64_t i = 0, at = 0; i < a.rows; i++, at += WIDTH) {
    double sum[WIDTH];
    widened_row(&a, i, z, halo, sum);
    EACH_COLUMN {
      q[at + c] = sum[c];
      mixed[c] += sum[c] * other[at + c];
      square[c] += sum[c] * sum[c];
    }
  }
  EACH_COLUMN {
    dots[c] = mixed[c];
    dots[WIDTH + c] = square[c];
  }
}

/* x += step z and r -= step q, with a rounded copy of r, and rho = r . shadow */
void descend(int64_t rows, const double *step, const float *z, const Stored *q,
             const Stored *shadow, Stored *x, Stored *r, float *rounded, double *rho) {
  double dot[WIDTH] = {0};
  for (int64_t at = 0; at < rows * WIDTH; at += WIDTH) EACH_COLUMN {
      x[at + c] += step[c] * z[at + c];
      rounded[at + c] = (float)(r[at + c] -= step[c] * q[at + c]);
      dot[c] += r[at + c] * shadow[at + c];
    }
  EACH_COLUMN rho[c] = dot[c];
}

/* p = r + beta (p - omega v), with a rounded copy */
void redirect(int64_t rows, const double *beta, const double *omega, const Stored *r,
              const Stored *v, Stored *p, float *rounded) {
  for (int64_t at = 0; at < rows * WIDTH; at += WIDTH) EACH_COLUMN {
      p[at + c] = r[at + c] + beta[c] * (p[at + c] - omega[c] * v[at + c]);
      rounded[at + c] = (float)p[at + c];
    }
}

/* ---- Conjugate gradients for M + isE ----
 * A panel's row, or a set of factors, holds HALF real parts and then the imaginary parts. */

#define HALF (WIDTH / 2)
#define EACH_PAIR _Pragma("omp simd") for (int c = 0; c < HALF; c++)
#define REAL_OF_PRODUCT(a, b) ((double)(a)[c] * (b)[c] - (double)(a)[HALF + c] * (b)[HALF + c])
#define IMAG_OF_PRODUCT(a, b) ((double)(a)[c] * (b)[HALF + c] + (double)(a)[HALF + c] * (b)[c])

/* M and E share their pattern, so one reading of x serves both. */
#define ADD_BOTH_ROWS(part, x)                                                   \
  for (int64_t k = m.part.starts[i], end = m.part.starts[i + 1]; k < end; k++) { \
    const double of_m = ((const double *)m.part.values)[k];                      \
    const double of_e = ((const double *)e.part.values)[k];                      \
    const float *row = (x) + (int64_t)m.part.columns[k] * WIDTH;                 \
    EACH_COLUMN {                                                                \
      mass[c] += of_m * row[c];                                                  \
      elliptic[c] += of_e * row[c];                                              \
    }                                                                            \
  }

/* q = (M + isE) p, and pq = p . q without conjugation */
void complex_curvature(const Matrix *M, const Matrix *E, const double *s, const float *p,
                       const float *halo, double *q, double *pq) {
  const Matrix m = *M, e = *E;
  double dot[WIDTH] = {0};
  for (int64_t i = 0, at = 0; i < m.rows; i++, at += WIDTH) {
    ZEROS(double, mass);
    ZEROS(double, elliptic);
    ADD_BOTH_ROWS(local, p)
    ADD_BOTH_ROWS(remote, halo)
    EACH_PAIR {
      q[at + c] = mass[c] - s[c] * elliptic[HALF + c];
      q[at + HALF + c] = mass[HALF + c] + s[c] * elliptic[c];
      dot[c] += REAL_OF_PRODUCT(p + at, q + at);
      dot[HALF + c] += IMAG_OF_PRODUCT(p + at, q + at);
    }
  }
  EACH_COLUMN pq[c] = dot[c];
}

void complex_advance(int64_t rows, const double *step, const double *q, double *r, float *rounded) {
  for (int64_t at = 0; at < rows * WIDTH; at += WIDTH) EACH_PAIR {
      rounded[at + c] = (float)(r[at + c] -= REAL_OF_PRODUCT(step, q + at));
      rounded[at + HALF + c] = (float)(r[at + HALF + c] -= IMAG_OF_PRODUCT(step, q + at));
    }
}

/* x holds the real parts alone. */
void complex_turn(int64_t rows, const double *step, const double *keep, const float *z, float *p,
                  double *x) {
  for (int64_t i = 0, at = 0; i < rows; i++, at += WIDTH) EACH_PAIR {
      const double real = REAL_OF_PRODUCT(keep, p + at), imag = IMAG_OF_PRODUCT(keep, p + at);
      x[i * HALF + c] += REAL_OF_PRODUCT(step, p + at);
      p[at + c] = (float)(z[at + c] + real);
      p[at + HALF + c] = (float)(z[at + HALF + c] + imag);
    }
}

/* The imaginary part of r . z without conjugation */
void complex_cross(int64_t rows, const float *r, const float *z, double *rz) {
  double dot[WIDTH] = {0};
  for (int64_t at = 0; at < rows * WIDTH; at += WIDTH)
    EACH_PAIR dot[c] += IMAG_OF_PRODUCT(r + at, z + at);
  EACH_PAIR rz[c] = dot[c];
}

/* ---- The V-cycle, with matrices in single precision ----
 * multigrid.py derives these two sweeps. The coupling C is null if there is no coarser level.
 * Its rows are short and uneven, so it takes a chunk at a time, in the order of their lengths.
 * Otherwise the processor would mispredict the end of nearly every row. */

#define SCATTER_ROW(value, csr, i, target) \
  SCATTER(value, float, csr, (csr).starts[i], (csr).starts[i + 1], target)

/* x = F^-1 b, and coarse -= C^T x */
void sweep_down(const Matrix *A, const Smoother *S, const Coupling *C, const float *b, float *x,
                float *coarse, float *coarse_halo) {
  const Matrix a = *A, coupling = C ? *C->sorted : a;
  for (int64_t first = 0; first < a.rows; first += CHUNK) {
    const int64_t last = first + CHUNK < a.rows ? first + CHUNK : a.rows;
    for (int64_t i = first, at = i * WIDTH; i < last; i++, at += WIDTH) {
      ZEROS(float, sum);
      const float inverse = 1 / S->pivots[i];
      for (int64_t k = a.local.starts[i], end = S->diagonal[i]; k < end; k++)
        ADD_ENTRY(sum, float, a.local, k, x, WIDTH)
      EACH_COLUMN x[at + c] = inverse * (b[at + c] - sum[c]);
    }
    for (int64_t i = first; C && i < last; i++) {
      float value[WIDTH];
      const float *row = x + (first + C->order[i]) * WIDTH;
      EACH_COLUMN value[c] = row[c];
      SCATTER_ROW(value, coupling.local, i, coarse)
      SCATTER_ROW(value, coupling.remote, i, coarse_halo)
    }
  }
}

/* x = F^-T ((F + F^T - A) x - C coarse). The two rows of `dots` get b . x and x . x. */
void sweep_up(const Matrix *A, const Smoother *S, const Coupling *C, const float *b, float *x,
              const float *halo, const float *coarse, const float *coarse_halo, double *dots) {
  const Matrix a = *A, coupling = C ? *C->sorted : a;
  double bx[WIDTH] = {0}, xx[WIDTH] = {0};
  _Alignas(64) float corrections[CHUNK][WIDTH] = {0};
  for (int64_t first = a.rows / CHUNK * CHUNK; first >= 0; first -= CHUNK) {
    const int64_t last = first + CHUNK < a.rows ? first + CHUNK : a.rows;
    for (int64_t i = first; C && i < last; i++) {
      ZEROS(float, sum);
      ADD_ROW(sum, float, coupling.remote, i, coarse_halo, WIDTH)
      ADD_ROW(sum, float, coupling.local, i, coarse, WIDTH)
      float *row = corrections[C->order[i]];
      EACH_COLUMN row[c] = sum[c];
    }
    for (int64_t i = last - 1, at = i * WIDTH; i >= first; i--, at -= WIDTH) {
      float sum[WIDTH];
      EACH_COLUMN sum[c] = corrections[i - first][c];
      const int32_t diagonal = S->diagonal[i];
      const float inverse = 1 / S->pivots[i];
      const float kept = 2 - inverse * ((const float *)a.local.values)[diagonal];
      ADD_ROW(sum, float, a.remote, i, halo, WIDTH)
      /* The nearest rows come last, because they have only just been written. */
      for (int64_t k = a.local.starts[i + 1] - 1; k > diagonal; k--)
        ADD_ENTRY(sum, float, a.local, k, x, WIDTH)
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
