/* Left-looking sparse LDL' on a known pattern, for LANES matrices at once: one per vector lane. */

#include <stddef.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));

/* Row i of an array with one column per sample. */
#define ROW(array, i) (*(lanes *)((array) + (size_t)(i) * samples))

/* Solve for samples `first` up to `stop`, overwriting their columns of `x`, which hold the right-hand sides.
 *
 * Column j of the factor has rows row[start[j]], ..., row[start[j + 1] - 1], the diagonal first.
 * It is kept unscaled, with the reciprocal of the pivot on the diagonal.
 * Neighbouring columns with one `supernode` number have the same rows below their block.
 * Left of the diagonal, row j has entries left_start[j] up to left_start[j + 1] of left_column and left_slot.
 * The matrix's own entries in column j are given_start[j] up to given_start[j + 1], in rows given_row.
 * `work` holds size + start[size] vectors. `smallest` gets each sample's smallest pivot.
 */
void solve(int size, const int *start, const int *row, const int *supernode, const int *left_start,
           const int *left_column, const int *left_slot, const int *given_start, const int *given_row,
           lanes *work, int samples, int first, int stop, const double *entries, double *x,
           double *smallest) {
  lanes *restrict column = work, *restrict factor = work + size;
  memset(column, 0, size * sizeof(lanes));
  for (int s = first; s < stop; s += LANES) {
    for (int j = 0; j < size; j++) {
      lanes forward = ROW(x + s, j);
      for (int p = given_start[j]; p < given_start[j + 1]; p++) column[given_row[p]] = ROW(entries + s, p);
      for (int p = left_start[j]; p < left_start[j + 1];) {
        int k = left_column[p], length = start[k + 1] - left_slot[p];
        const int *rows = row + left_slot[p];
        /* Four columns with the same rows are subtracted in one pass. */
        int width = k + 3 < j && supernode[k] == supernode[k + 3] ? 4 : 1;
        const lanes *f[4];
        lanes m[4];
        for (int c = 0; c < width; c++, p++) {
          f[c] = factor + left_slot[p];
          m[c] = f[c][0] * factor[start[k + c]];
          forward -= m[c] * ROW(x + s, k + c);
        }
        if (width == 4)
          for (int q = 0; q < length; q++)
            column[rows[q]] -= (m[0] * f[0][q] + m[1] * f[1][q]) + (m[2] * f[2][q] + m[3] * f[3][q]);
        else
          for (int q = 0; q < length; q++) column[rows[q]] -= m[0] * f[0][q];
      }
      for (int q = start[j]; q < start[j + 1]; q++) {
        factor[q] = column[row[q]];
        column[row[q]] = (lanes){0};
      }
      lanes pivot = factor[start[j]];
      for (int lane = 0; lane < LANES; lane++)
        smallest[s + lane] = pivot[lane] < smallest[s + lane] ? pivot[lane] : smallest[s + lane];
      factor[start[j]] = 1 / pivot;
      ROW(x + s, j) = forward;
    }
    for (int j = size - 1; j >= 0; j--) {
      lanes sum = ROW(x + s, j);
      for (int q = start[j] + 1; q < start[j + 1]; q++) sum -= factor[q] * ROW(x + s, row[q]);
      ROW(x + s, j) = sum * factor[start[j]];
    }
  }
}
