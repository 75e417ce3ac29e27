/* What every kernel may use: random numbers, and functions that a compiler can vectorise.
 *
 * A kernel is one text, which is built as C for the CPU, and with ON_GPU as CUDA C++. So it keeps to
 * what the two languages share, with no array of varying length, no recursion and no allocation.
 *
 * The C library's exp, log and sin are calls that stop a loop from being vectorised, unless NaN and
 * infinity are given up. These keep both, and are good to a few units in the last place.
 */
#define PRAGMA(text) _Pragma(#text)

#ifdef __CUDACC_RTC__
typedef long long int64_t;
typedef unsigned long long uint64_t;
#define NAN __longlong_as_double(0x7ff8000000000000LL)
#define INFINITY __longlong_as_double(0x7ff0000000000000LL)
#define restrict __restrict__
#define INLINE static __forceinline__
#define NOINLINE static __noinline__
#define UNROLLED PRAGMA(unroll)
#define KERNEL extern "C" __global__
#else
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "fast-math is forced on, and would give wrong results"
#endif
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#define UNROLLED PRAGMA(GCC unroll 16)
#endif

#if ON_GPU
#define VECTOR
#define SUMMING(...)
#else
#define VECTOR PRAGMA(omp simd)
#define SUMMING(...) PRAGMA(omp simd reduction(+ : __VA_ARGS__))
#endif
#define EACH(i, n) for (int64_t i = 0; i < (n); i++)

/* For traced functions: `n` points, a chunk at a time. The last chunk overlaps the one before, and
 * if there are too few points for one, the first is repeated. */
#define CHUNK (ON_GPU ? 1 : 32)
#define EACH_CHUNK \
    for (int64_t done = 0, first = 0; done < n; done += CHUNK, first = between(done, 0, n - CHUNK))
#define IN_CHUNK(...) \
    if (n >= CHUNK) { VECTOR EACH(l, CHUNK) { int64_t i = first + l; __VA_ARGS__ } } \
    else EACH(l, n) { int64_t i = l; __VA_ARGS__ }
#define FILL(chunk) for (int64_t l = n; l < CHUNK; l++) chunk[l] = chunk[0];

#define PI 3.14159265358979323846
#define LOG_TURN 1.83787706640934548356 /* log(2 pi) */

INLINE double square(double x) { return x * x; }
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE int64_t between(int64_t x, int64_t low, int64_t high) {
    return x < low ? low : x > high ? high : x;
}
INLINE void clear(double *x, int64_t n) { EACH(i, n) x[i] = 0; }
INLINE void copy(double *restrict to, const double *from, int64_t n) { EACH(i, n) to[i] = from[i]; }
INLINE uint64_t bits_of(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
INLINE double from_bits(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }

/* Adding this rounds a number to a whole one, which is then in the sum's last bits. */
#define ROUNDER 0x1.8p52

/* Zero from -708 down, where the true value is subnormal, and infinite from 709 up. */
INLINE double fast_exp(double x) {
    double shifted = x * 1.44269504088896340736 + ROUNDER, n = shifted - ROUNDER;
    double r = x - n * 0x1.62e42fee00000p-1 - n * 0x1.a39ef35793c76p-33, r2 = r * r;
    /* Odd and even terms apart, so that neither chain waits for the other. */
    double even = 1.0 / 479001600, odd = 1.0 / 39916800;
    even = even * r2 + 1.0 / 3628800, odd = odd * r2 + 1.0 / 362880;
    even = even * r2 + 1.0 / 40320, odd = odd * r2 + 1.0 / 5040;
    even = even * r2 + 1.0 / 720, odd = odd * r2 + 1.0 / 120;
    even = even * r2 + 1.0 / 24, odd = odd * r2 + 1.0 / 6;
    even = even * r2 + 0.5, odd = odd * r2 + 1;
    double found = (1 + (odd * r + even * r2)) * from_bits((bits_of(shifted) + 1023) << 52);
    return x < -708 ? 0 : x > 709 ? INFINITY : found;
}

/* Subnormal numbers count as zero. */
INLINE double fast_log(double x) {
    uint64_t moved = bits_of(x) + (bits_of(1) - bits_of(0.70710678118654752440));
    double n = from_bits((moved >> 52) | bits_of(0x1p52)) - (0x1p52 + 1023);
    double m = from_bits(bits_of(x) - (moved & 0x7ffULL << 52) + bits_of(1));
    double s = (m - 1) / (m + 1), z = s * s, p = 1.0 / 19;
    p = p * z + 1.0 / 17, p = p * z + 1.0 / 15, p = p * z + 1.0 / 13, p = p * z + 1.0 / 11;
    p = p * z + 1.0 / 9, p = p * z + 1.0 / 7, p = p * z + 1.0 / 5, p = p * z + 1.0 / 3;
    double found = n * 0.69314718055994530942 + 2 * (s + s * z * p);
    return x < 0 ? NAN : x < 0x1p-1022 ? -INFINITY : x < INFINITY ? found : x;
}

/* As the C library's pow, whatever the signs; the error grows with the result's logarithm. */
INLINE double fast_pow(double x, double y) {
    double size = fabs(x), found = size == 1 ? 1 : fast_exp(y * fast_log(size));
    bool whole = rint(y) == y, odd = whole & (rint(y / 2) != y / 2);
    found = odd ? copysign(found, x) : found;
    return y == 0 ? 1 : (x < 0) & (x > -INFINITY) & !whole ? NAN : found;
}

/* sin(x + half * pi). The error grows as the rounding of x itself does. */
INLINE double shifted_sine(double x, double half) {
    double shifted = (x * (1 / PI) + half) + ROUNDER, n = (shifted - ROUNDER) - half;
    double r = x - n * 0x1.921fb54400000p+1 - n * 0x1.0b4611a626331p-33, z = r * r, z2 = z * z;
    double even = -1.0 / 121645100408832000, odd = 1.0 / 355687428096000;
    even = even * z2 - 1.0 / 1307674368000, odd = odd * z2 + 1.0 / 6227020800;
    even = even * z2 - 1.0 / 39916800, odd = odd * z2 + 1.0 / 362880;
    even = even * z2 - 1.0 / 5040, odd = odd * z2 + 1.0 / 120;
    even = even * z2 - 1.0 / 6;
    return from_bits(bits_of(r + r * z * (even + odd * z)) ^ bits_of(shifted) << 63);
}
INLINE double fast_sin(double x) { return shifted_sine(x, 0); }
INLINE double fast_cos(double x) { return shifted_sine(x, 0.5); }

/* By the rational approximation of Cephes (Moshier 1989), after reducing the ratio to within 0.42. */
INLINE double fast_atan2(double y, double x) {
    double a = fabs(y), b = fabs(x), ratio = smaller(a, b) / larger(a, b);
    ratio = a == b ? (a > 0 ? 1.0 : 0.0) : ratio;
    double r = ratio > 0.41421356237309503 ? (ratio - 1) / (ratio + 1) : ratio, z = r * r;
    double p = -8.750608600031904122785e-1, q = z + 2.485846490142306297962e1;
    p = p * z - 1.615753718733365076637e1, q = q * z + 1.650270098316988542046e2;
    p = p * z - 7.500855792314704667340e1, q = q * z + 4.328810604912902668951e2;
    p = p * z - 1.228866684490136173410e2, q = q * z + 4.853903996359136964868e2;
    p = p * z - 6.485021904942025371773e1, q = q * z + 1.945506571482613964425e2;
    double angle = r + r * z * p / q + (ratio > 0.41421356237309503 ? PI / 4 : 0);
    angle = a > b ? PI / 2 - angle : angle;
    angle = copysign(1.0, x) < 0 ? PI - angle : angle;
    angle = x != x ? x : angle;
    return y != y ? y : copysign(angle, y);
}

/* What builds.py checks of each build: those functions, and the arithmetic that they rely on. */
void self_test(const double *x, const double *y, double *restrict out, int64_t n) {
    VECTOR EACH(i, n) {
        double a = x[i], b = y[i], *o = out + i;
        o[0] = fast_exp(a), o[n] = fast_log(a), o[2 * n] = fast_sin(a), o[3 * n] = fast_cos(a);
        o[4 * n] = fast_pow(a, b), o[5 * n] = a != a ? 1.0 : 0.0, o[6 * n] = a < b ? 1.0 : 0.0;
        o[7 * n] = (a + 0x1p60) - 0x1p60, o[8 * n] = a / b * 0, o[9 * n] = fast_atan2(a, b);
    }
}

/* Several sums side by side, since one would wait for its own additions. The last ones overlap those
 * before, since most series are short and a remainder would take as long as the rest. */
#define SUMS (ON_GPU ? 1 : 16)

INLINE double dot(const double *a, const double *b, int64_t n) {
    double sums[SUMS] = {0}, total = 0;
    int64_t done = 0;
    if (n < SUMS) EACH(i, n) total += a[i] * b[i];
    if (n < SUMS) return total;
    for (; done + SUMS <= n; done += SUMS) { VECTOR EACH(l, SUMS) sums[l] += a[done + l] * b[done + l]; }
    if (done < n) {
        a += n - SUMS, b += n - SUMS, done -= n - SUMS;
        VECTOR EACH(l, SUMS) sums[l] += l < done ? 0 : a[l] * b[l];
    }
    SUMMING(total) EACH(l, SUMS) total += sums[l];
    return total;
}

/* How many of the ascending `x` [n] are below `value`. It has no branch to mispredict. */
INLINE int64_t below(const double *x, int64_t n, double value) {
    int64_t low = 0;
    for (; n > 1; n -= n / 2) low += (x[low + n / 2 - 1] < value) * (n / 2);
    return low + (n > 0 && x[low] < value);
}

/* SplitMix64 (Steele, Lea & Flood 2014): a scrambled counter. Each row's count starts from the call's
 * seed and the row's number, so its draws do not depend on which thread makes them. */
typedef struct { uint64_t count; } Random;

INLINE uint64_t scrambled(uint64_t z) {
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}
INLINE Random stream(const int64_t *seed, int64_t row) {
    Random found = {scrambled(scrambled(*seed) + row)};
    return found;
}

/* Strictly between 0 and 1. */
INLINE double uniform(Random *random) {
    uint64_t bits = scrambled(random->count += 0x9e3779b97f4a7c15);
    return from_bits(bits >> 12 | bits_of(1)) - (1 - 0x1p-53);
}
INLINE double log_uniform(Random *random, double low, double high) {
    return low * fast_exp(uniform(random) * fast_log(high / low));
}
INLINE int64_t one_of(Random *random, int64_t n) { return (int64_t)(uniform(random) * n); }

static double normal(Random *random) {
    double radius = sqrt(-2 * fast_log(uniform(random)));
    return radius * fast_cos(2 * PI * uniform(random));
}

/* Of unit rate, by the method of Marsaglia & Tsang (2000). */
static double gamma_draw(Random *random, double shape) {
    double boost = shape < 1 ? fast_exp(fast_log(uniform(random)) / shape) : 1;
    double d = shape + (shape < 1) - 1.0 / 3, c = 1 / sqrt(9 * d);
    for (;;) {
        double x = normal(random), v = 1 + c * x, u = uniform(random);
        if (v <= 0) continue;
        v = v * v * v;
        if (u < 1 - 0.0331 * square(x * x) || !(fast_log(u) >= x * x / 2 + d * (1 - v + fast_log(v))))
            return d * v * boost < 0x1p-1022 ? 0x1p-1022 : d * v * boost;
    }
}

/* An index drawn by the `cumulative` weights [n]. */
static int64_t categorical(Random *random, const double *cumulative, int64_t n) {
    return between(below(cumulative, n, uniform(random) * cumulative[n - 1]), 0, n - 1);
}
