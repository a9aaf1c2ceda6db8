/* Loops over the columns of a panel and the entries of a sparse row, for the other files. */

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

/* ---- Prefetching ----
 * The processor's own loses track of so many streams, and of rows that are read slightly out of
 * order. The addresses may lie outside the arrays, so they are computed as integers. */

#define ROWS_AHEAD 32
#define ENTRIES_AHEAD 512

/* Less than half a cache line is left to the processor. */
static inline void prefetch(const void *array, int64_t offset, int bytes) {
  for (int line = 0; line + 32 <= bytes; line += 64)
    __builtin_prefetch((const void *)((uintptr_t)array + offset + line));
}

#define PREFETCH_ROW(x, i) prefetch(x, (i) * (int64_t)(WIDTH * sizeof *(x)), WIDTH * sizeof *(x))

/* `count` entries from entry k on */
#define PREFETCH_FROM(type, csr, k, count)                                          \
  prefetch((csr).columns, (k) * (int64_t)sizeof(int32_t), count * sizeof(int32_t)); \
  prefetch((csr).values, (k) * (int64_t)sizeof(type), count * sizeof(type));

/* About a row's worth of entries, some way `ahead` of row i */
#define PREFETCH_ENTRIES(type, csr, i, ahead) \
  PREFETCH_FROM(type, csr, (int64_t)(csr).starts[i] + (ahead), 16)

/* The same, and the rows of x that a banded matrix with a diagonal is about to read first */
#define PREFETCH_PRODUCT(type, csr, i, x)       \
  PREFETCH_ENTRIES(type, csr, i, ENTRIES_AHEAD) \
  PREFETCH_ROW(x, (int64_t)(csr).columns[(csr).starts[i + 1] - 1] + ROWS_AHEAD)
