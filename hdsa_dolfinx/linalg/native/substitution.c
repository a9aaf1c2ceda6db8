/* Substitution with U, each of whose rows starts with its unit diagonal entry.
 * Most entries are in supernodes: runs of rows that have the same columns beyond the run. GROUP
 * such rows share each pass over those columns. Their values must fit in the registers. */

#ifdef __AVX512F__
#define GROUP 4
#else
#define GROUP 3
#endif
#define EACH_IN_GROUP _Pragma("GCC unroll 4") for (int g = 0; g < GROUP; g++)

/* Mark the rows that are in a group, which are taken GROUP at a time. */
void find_groups(int64_t rows, const Csr *upper, uint8_t *grouped) {
  const int32_t *starts = upper->starts, *columns = upper->columns;
  for (int64_t i = 0, run = 0; i < rows; i++) {
    const int64_t length = starts[i + 1] - starts[i];
    const int joins = run && starts[i] - starts[i - 1] == length + 1 &&
                      !memcmp(columns + starts[i - 1] + 1, columns + starts[i], 4 * length);
    run = joins ? run + 1 : 1;
    grouped[i] = 0;
    if (run == GROUP) memset(grouped + i + 1 - GROUP, 1, GROUP), run = 0;
  }
}

/* The columns of the group from row i that lie beyond it, and the entries of each row there */
#define BEYOND_GROUP(u, i)                                                  \
  const int64_t count = (u)->starts[i + 1] - (u)->starts[i] - GROUP;        \
  const int32_t *columns = (u)->columns + (u)->starts[i + 1] - count;       \
  const double *entries[GROUP];                                             \
  EACH_IN_GROUP entries[g] = (const double *)(u)->values + (u)->starts[i + g + 1] - count

static inline void forward_row(const Csr *u, int64_t i, int64_t last, double *x) {
  PREFETCH_ENTRIES(double, *u, i, ENTRIES_AHEAD)
  PREFETCH_ROW(x, i + 4 * ROWS_AHEAD);
  double value[WIDTH];
  EACH_COLUMN value[c] = x[i * WIDTH + c];
  SCATTER(value, double, *u, u->starts[i] + 1, last, x)
}

static inline void forward_group(const Csr *u, int64_t i, double *x) {
  BEYOND_GROUP(u, i);
  double values[GROUP][WIDTH];
  EACH_IN_GROUP {
    forward_row(u, i + g, u->starts[i + g + 1] - count, x);
    EACH_COLUMN values[g][c] = x[(i + g) * WIDTH + c];
  }
  for (int64_t k = 0; k < count; k++) {
    PREFETCH_FROM(double, *u, u->starts[i + GROUP] + GROUP * k + ENTRIES_AHEAD, 8)
    double *row = x + (int64_t)columns[k] * WIDTH, sum[WIDTH];
    EACH_COLUMN sum[c] = row[c];
    EACH_IN_GROUP {
      const double entry = entries[g][k];
      EACH_COLUMN sum[c] -= entry * values[g][c];
    }
    EACH_COLUMN row[c] = sum[c];
  }
}

/* `known` is the sum over the entries from `last` on. */
static inline void backward_row(const Csr *u, int64_t i, int64_t last, const double *known,
                                double pivot, double *x) {
  PREFETCH_ENTRIES(double, *u, i, -ENTRIES_AHEAD)
  PREFETCH_ROW(x, i - ROWS_AHEAD);
  const double inverse = 1 / pivot;
  double sum[WIDTH];
  EACH_COLUMN sum[c] = known[c];
  for (int64_t k = last - 1, diagonal = u->starts[i]; k > diagonal; k--)
    ADD_ENTRY(sum, double, *u, k, x, WIDTH)
  EACH_COLUMN x[i * WIDTH + c] = inverse * x[i * WIDTH + c] - sum[c];
}

static inline void backward_group(const Csr *u, int64_t i, const double *pivots, double *x) {
  BEYOND_GROUP(u, i);
  double sums[GROUP][WIDTH];
  EACH_IN_GROUP { EACH_COLUMN sums[g][c] = 0; }
  for (int64_t k = count - 1; k >= 0; k--) {
    PREFETCH_FROM(double, *u, u->starts[i] - GROUP * (count - k) - ENTRIES_AHEAD, 8)
    const double *row = x + (int64_t)columns[k] * WIDTH;
    EACH_IN_GROUP {
      const double entry = entries[g][k];
      EACH_COLUMN sums[g][c] += entry * row[c];
    }
  }
  EACH_IN_GROUP {
    const int64_t row = i + GROUP - 1 - g;
    backward_row(u, row, u->starts[row + 1] - count, sums[GROUP - 1 - g], pivots[row], x);
  }
}

/* x = (U^T D U)^-1 x */
void substitute(int64_t rows, const Csr *upper, const uint8_t *grouped, const double *pivots,
                double *x) {
  const Csr u = *upper;
  ZEROS(double, none);
  for (int64_t i = 0; i < rows; i += grouped[i] ? GROUP : 1)
    if (grouped[i])
      forward_group(&u, i, x);
    else
      forward_row(&u, i, u.starts[i + 1], x);
  for (int64_t i = rows - 1; i >= 0; i -= grouped[i] ? GROUP : 1)
    if (grouped[i])
      backward_group(&u, i + 1 - GROUP, pivots, x);
    else
      backward_row(&u, i, u.starts[i + 1], none, pivots[i], x);
}
