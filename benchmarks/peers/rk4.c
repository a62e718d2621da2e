/* RK4 with a draw in each lane of a vector, and OpenMP over tiles of draws.
 *
 * To hide latency, each step loops over a TILE of several vectors.
 * model.h gives that size, the model's sizes, and the bodies of `start` and `rates`.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "model.h"

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH_STATE _Pragma("GCC unroll 16") for (int i = 0; i < STATES; i++)
#define ALL(x) ((x) - (Vector){0})

typedef double Vector __attribute__((vector_size(8 * LANES)));
typedef __typeof__((Vector){0} < (Vector){0}) Mask;
typedef struct {
    Vector y[STATES], c[CONSTANTS + 1];
    Vector x, rate, peak; /* the watched quantity and its rate a step ago, and its highest value */
} Lanes;

INLINE Vector pick(Mask where, Vector a, Vector b) { return (Vector)((where & (Mask)a) | (~where & (Mask)b)); }
INLINE Vector higher(Vector a, Vector b) { return pick(a > b, a, b); }

/* The compiler turns these loops into one instruction, or one call of the C library's vector function. */
#define LANEWISE(name, call, ...)                                      \
    INLINE Vector v_##name(__VA_ARGS__) {                              \
        Vector result;                                                 \
        _Pragma("omp simd") for (int l = 0; l < LANES; l++) result[l] = call; \
        return result;                                                 \
    }
#define UNARY(name) LANEWISE(name, name(a[l]), Vector a)
UNARY(sqrt) UNARY(fabs) UNARY(sin) UNARY(cos) UNARY(tanh) UNARY(exp) UNARY(expm1) UNARY(log) UNARY(log1p)
LANEWISE(pow, pow(a[l], b[l]), Vector a, Vector b)

INLINE int any_turns(Vector before, Vector after) {
#if defined(__AVX512F__)
    return _mm512_mask_cmp_pd_mask(_mm512_cmp_pd_mask(before, ALL(0.0), _CMP_GT_OQ), after, ALL(0.0), _CMP_LE_OQ);
#elif defined(__AVX__)
    return _mm256_movemask_pd((Vector)((before > 0) & (after <= 0)));
#else
    Mask turns = (before > 0) & (after <= 0);
    return (turns[0] | turns[1]) != 0;
#endif
}

INLINE void start(Vector *y, Vector *c, Vector *draw) { START }
INLINE void rates(Vector *k, Vector *y, Vector *c, const double *f) { RATES }

INLINE Vector total(Vector *y, int first, int last) {
    Vector sum = y[first];
    for (int i = first + 1; i < last; i++) sum += y[i];
    return sum;
}

/* Where the watched quantity has turned since the last step, take the top of the Hermite cubic between the two. */
INLINE void watch(Lanes *g, Vector *k, double h) {
    Vector x = total(g->y, PEAK), rate = total(k, PEAK);
    if (__builtin_expect(any_turns(g->rate, rate), 0)) {
        Vector gain = x - g->x, a = h * g->rate, b = 3 * gain - 2 * a - h * rate, c = a + h * rate - 2 * gain;
        Vector s = a / higher(v_sqrt(higher(b * b - 3 * c * a, ALL(0.0))) - b, a);
        Vector top = g->x + s * (a + s * (b + s * c));
        g->peak = higher(g->peak, pick((g->rate > 0) & (rate <= 0), top, x));
    }
    g->x = x, g->rate = rate;
}

INLINE void step(Lanes *g, const double *f, double h) {
    Vector k[STATES], stage[STATES], sum[STATES];
    rates(k, g->y, g->c, f);
    watch(g, k, h);
    EACH_STATE sum[i] = g->y[i] + h / 6 * k[i], stage[i] = g->y[i] + h / 2 * k[i];
    rates(k, stage, g->c, f + FORCING);
    EACH_STATE sum[i] += h / 3 * k[i], stage[i] = g->y[i] + h / 2 * k[i];
    rates(k, stage, g->c, f + FORCING);
    EACH_STATE sum[i] += h / 3 * k[i], stage[i] = g->y[i] + h * k[i];
    rates(k, stage, g->c, f + 2 * FORCING);
    EACH_STATE g->y[i] = sum[i] + h / 6 * k[i];
}

/* `forcing` has a row for each half step, and `count` fills whole tiles. */
void kernel(const double *draws, int64_t count, const double *forcing, double h, int64_t steps, double *outputs) {
#pragma omp parallel for schedule(dynamic, 4)
    for (int64_t first = 0; first < count; first += TILE * LANES) {
        Lanes tile[TILE];
        for (int j = 0; j < TILE; j++) {
            Lanes *g = tile + j;
            Vector draw[DRAWN];
            for (int i = 0; i < DRAWN; i++) memcpy(draw + i, draws + i * count + first + j * LANES, sizeof(Vector));
            start(g->y, g->c, draw);
            g->peak = g->x = total(g->y, PEAK), g->rate = ALL(0.0);
        }
        for (int64_t n = 0; n < steps; n++)
            for (int j = 0; j < TILE; j++) step(tile + j, forcing + 2 * n * FORCING, h);
        for (int j = 0; j < TILE; j++) {
            Lanes *g = tile + j;
            Vector k[STATES], peak, final;
            rates(k, g->y, g->c, forcing + 2 * steps * FORCING);
            watch(g, k, h);
            peak = higher(g->peak, g->x), final = total(g->y, FINAL);
            memcpy(outputs + first + j * LANES, &peak, sizeof(Vector));
            memcpy(outputs + count + first + j * LANES, &final, sizeof(Vector));
        }
    }
}
