/* The interface of kernels.c. cffi reads this file too, so it holds declarations only.
 * Whoever reads it defines Stored first. */

/* Compressed rows with ascending columns. Each kernel says of what type the values are. */
typedef struct {
  const int32_t *starts, *columns;
  const void *values;
} Csr;

/* A rank's rows: `local` multiplies the rows of a block that it owns, `remote` their halo. */
typedef struct {
  int64_t rows;
  Csr local, remote;
} Matrix;

/* Gauss-Seidel: a rank's rows without their diagonal entries, the inverse of each row's pivot, and
 * 2 - diagonal / pivot. */
typedef struct {
  int64_t rows;
  Csr lower, upper, remote;
  const float *inverses, *kept;
} Smoother;

/* A matrix whose rows are sorted within each chunk. `order` has the place of each in its chunk. */
#define CHUNK 256
typedef struct {
  const Matrix *sorted;
  const uint8_t *order;
} Coupling;

void standard_normal(int64_t rows, int64_t columns, const uint64_t *keys,
                     const uint64_t *stream_ids, const double *quantiles, double *noise);

void enter(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *by_column, const double *by_row, const double *block, Stored *panel);
void leave(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *by_column, const double *by_row, const Stored *panel, double *block);

void multiply(const Matrix *A, const double *x, const double *halo, double *y, int64_t stride,
              int64_t first, int64_t last);

void find_groups(int64_t rows, const Csr *upper, uint8_t *grouped);
void substitute(int64_t rows, const Csr *upper, const uint8_t *grouped, const double *pivots,
                double *x);

void clenshaw_rows(const Matrix *A, int64_t count, const int32_t *rows, const double *step,
                   const Stored *x, const Stored *halo, const Stored *current, Stored *previous);
void clenshaw_wave(const Matrix *A, int count, const double *steps, int64_t bandwidth,
                   const uint8_t *distances, const Stored *x, const Stored *halo, Stored *even,
                   Stored *odd);

void curvature(const Matrix *A, const float *p, const float *halo, Stored *q, double *pq);
void advance(int64_t rows, const double *step, const Stored *q, Stored *r, float *rounded);
void turn(int64_t rows, const double *step, const double *keep, const float *z, float *p,
          Stored *x);

void image(const Matrix *A, const float *z, const float *halo, Stored *q, const Stored *other,
           double *dots);
void descend(int64_t rows, const double *step, const float *z, const Stored *q,
             const Stored *shadow, Stored *x, Stored *r, float *rounded, double *rho);
void redirect(int64_t rows, const double *beta, const double *omega, const Stored *r,
              const Stored *v, Stored *p, float *rounded);

void complex_curvature(const Matrix *M, const Matrix *E, const double *s, const float *p,
                       const float *halo, double *q, double *pq);
void complex_advance(int64_t rows, const double *step, const double *q, double *r, float *rounded);
void complex_turn(int64_t rows, const double *step, const double *keep, const float *z, float *p,
                  double *x);
void complex_cross(int64_t rows, const float *r, const float *z, double *rz);

void sweep_down(const Smoother *S, const Coupling *C, const float *b, float *x, float *coarse,
                float *coarse_halo);
void sweep_up(const Smoother *S, const Coupling *C, const float *b, float *x, const float *halo,
              const float *coarse, const float *coarse_halo, double *dots);
