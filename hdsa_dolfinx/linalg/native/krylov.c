/* The steps of the Krylov methods. Their arithmetic is in double precision. */

/* ---- Conjugate gradients ----
 * A direction p may be rounded to single precision, because the solution x and the residual r are
 * both updated in double precision with that same rounded p. */

/* GCC would load a whole register of floats and split it, where it could convert from memory. */
#if defined(__AVX512F__) && WIDTH >= 8
#define LANES 8
#define WIDEN(floats) _mm512_cvtps_pd(_mm256_loadu_ps(floats))
#define STORE _mm512_storeu_pd
typedef __m512d Doubles;
#elif defined(__AVX__) && WIDTH >= 4
#define LANES 4
#define WIDEN(floats) _mm256_cvtps_pd(_mm_loadu_ps(floats))
#define STORE _mm256_storeu_pd
typedef __m256d Doubles;
#endif

/* sum = row i of A x, in double precision */
static inline void widened_row(const Matrix *a, int64_t i, const float *x, const float *halo,
                               double *sum) {
  PREFETCH_PRODUCT(double, a->local, i, x);
#ifdef LANES
  Doubles parts[WIDTH / LANES];
  for (int c = 0; c < WIDTH / LANES; c++) parts[c] = (Doubles){0};
  for (int64_t k = a->local.starts[i], end = a->local.starts[i + 1]; k < end; k++) {
    const double entry = ((const double *)a->local.values)[k];
    const float *row = x + (int64_t)a->local.columns[k] * WIDTH;
    for (int c = 0; c < WIDTH / LANES; c++) parts[c] += entry * WIDEN(row + LANES * c);
  }
  for (int c = 0; c < WIDTH / LANES; c++) STORE(sum + LANES * c, parts[c]);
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
    PREFETCH_ROW(q, i + ROWS_AHEAD);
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
    PREFETCH_ROW(q, i + ROWS_AHEAD);
    PREFETCH_ROW(other, i + ROWS_AHEAD);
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
    PREFETCH_PRODUCT(double, m.local, i, p);
    PREFETCH_ENTRIES(double, e.local, i, ENTRIES_AHEAD)
    PREFETCH_ROW(q, i + ROWS_AHEAD);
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
