/* What the arithmetic must provide. The range check and the error bounds count on it. */

#include <float.h>
#include <limits.h>
#include <math.h>

#if DBL_MANT_DIG < 53 || INT_MAX < 2147483647
#error "this file needs a double of 64 bits and an int of 32 bits"
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "compile this file without -ffast-math, which would remove its checks for NaN"
#endif

/* A vector that lies across two lines of the cache takes two reads. */
#if defined(__GNUC__) && defined(__AVX512F__)
#define ON_A_LINE __attribute__((aligned(64)))
#else
#define ON_A_LINE
#endif
