/* Sparse matrices times row-major panels of WIDTH columns, which is set at compile time.
 * So is STORED, the type of the vectors that may be kept in single precision.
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

#include "rows.c"

#include "blocks.c"
#include "clenshaw.c"
#include "krylov.c"
#include "noise.c"
#include "substitution.c"
#include "sweeps.c"
