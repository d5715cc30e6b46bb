/* `spread._variance_ratio`: how much more each test's values scatter than Gaussian noise would make them. */

#include <math.h>

#include "kernels.h"

/* For x from -10 to 10, to about one part in a million: e^(x / 32) by its series, squared five times. Each
 * step leaves out the leading 1, which would take up the precision. */
INLINE Vector exp_less_one(Vector x) {
    x *= 1.0f / 32;
    Vector y =
        x + x * x * (1.0f / 2 + x * (1.0f / 6 + x * (1.0f / 24 + x * (1.0f / 120 + x * (1.0f / 720)))));
    for (int i = 0; i < 5; i++) y *= y + 2;
    return y;
}

/* The sums of the clipped squares of `Suite.to_deviations`: of all values, and of the rises alone. */
INLINE void sum_squares(const float *values, ptrdiff_t count, float scale, float own, float other, float clip,
                        double *all, double *rises) {
    const Mask places = {0, 1, 2, 3, 4, 5, 6, 7};
    const Vector zero = {0};
    Vector sum = zero, rising = zero;
    for (ptrdiff_t at = 0; at < count; at += WIDTH) {
        Vector x = zero;
        if (at + WIDTH <= count)
            x = *(Vector *)(values + at);
        else
            memcpy(&x, values + at, 4 * (count - at));
        x *= 1 / (3 * scale);
        x = choose(x > 10, zero + 10, choose(x < -10, zero - 10, x));
        Vector excess = exp_less_one(x), root = excess + 1, above = excess + own - other * root;
        Vector square = above * above / (own + other * root * root);
        square = choose(square > clip * clip, zero + clip * clip, square);
        square = choose(places < (int32_t)least(count - at, WIDTH), square, zero);
        sum += square, rising += choose(above > 0, square, zero);
    }
    *all = *rises = 0;
    for (int i = 0; i < WIDTH; i++) *all += sum[i], *rises += rising[i];
}

KERNEL bool variance_ratios(Matrix values, Matrix own_shape, Matrix other_shape, Matrix expected, Fit fit,
                            Matrix ratios) {
    double *ratio = ROW(double, ratios, 0), unit = fit.clipped_power * values.columns;
    for (int round = 0; round < fit.rounds; round++) {
        bool has_converged = true;
        for (ptrdiff_t test = 0; test < values.rows; test++) {
            double all, rises;
            sum_squares(ROW(float, values, test), values.columns, sqrt(ratio[test]),
                        1 / (9 * ROW(double, own_shape, 0)[test]),
                        1 / (9 * ROW(double, other_shape, 0)[test]), fit.clip, &all, &rises);
            rises = fmax(fit.rises_alone * 2 * rises / unit, ROW(double, expected, 0)[test] / ratio[test]);
            double step = fmin(all / unit, rises);
            ratio[test] = fmax(ratio[test] * pow(step, fit.exponent), fit.least_ratio);
            has_converged &= fabs(step - 1) < fit.tolerance;
        }
        if (has_converged) break;
    }
    return true;
}
