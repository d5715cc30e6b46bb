/* `inverses.invert_positive`: many small positive definite matrices, one to a row, inverted in place. */

#include <stdlib.h>

#include "bins.h"

KERNEL bool invert_positive(Matrix matrices, ptrdiff_t size) {
    void *allocation;
    Complex *matrix = scratch(size * size * sizeof(Complex), false, &allocation);
    if (!matrix) return false;
    for (ptrdiff_t first = 0; first < matrices.rows; first += BINS) {
        load(matrices, first, size * size, matrix);
        invert(matrix, size);
        store(matrix, first, size * size, matrices);
    }
    free(allocation);
    return true;
}
