/* The interface of kernels.c. cffi reads this file too, so it holds declarations only. */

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

/* Gauss-Seidel: where each row's diagonal entry is in `local`, and what the row is divided by. */
typedef struct {
  const int32_t *diagonal;
  const float *pivots;
} Smoother;

void enter(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *factors, const double *block, double *panel);
void leave(int64_t rows, const int32_t *order, int64_t stride, int64_t first, int count,
           const double *factors, const double *panel, double *block);

void multiply(const Matrix *A, const double *x, const double *halo, double *y, int64_t stride,
              int64_t first, int64_t last);
void clenshaw(const Matrix *A, double coefficient, double offset, double slope,
              const double *x, const double *current, const double *halo, double *previous);

void curvature(const Matrix *A, const float *p, const float *halo, double *q, double *pq);
void advance(int64_t rows, const double *step, const double *q, double *r, float *rounded);
void turn(int64_t rows, const double *step, const double *keep, const float *z, float *p,
          double *x);

void sweep_down(const Matrix *A, const Smoother *S, const float *b, float *x);
void remainder_of_sweep(const Matrix *A, const Smoother *S, const float *x, const float *halo,
                        float *r);
void transfer(const Matrix *A, const float *x, const float *halo, int add, float *y);
void sweep_up(const Matrix *A, const Smoother *S, const float *b, float *x, const float *halo,
              double *dots);
