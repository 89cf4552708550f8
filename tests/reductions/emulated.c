/* Serves the kernel's calls over a pipe, so that a build for another processor can be tested.
 * A request is the function's number, its structure, and the arrays that this points to.
 * An array may be a structure itself, whose number is then its place among them, from 1. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dense.h"

int lot_pass(Pass *), lot_solve_dense(Dense *), lot_can_run(int);

static int64_t number(void) {
    int64_t value;
    if (fread(&value, sizeof value, 1, stdin) != 1) exit(0);
    return value;
}

static char *block(int64_t size) {
    char *bytes = malloc(size + 1);
    if (size && fread(bytes, size, 1, stdin) != 1) exit(1);
    return bytes;
}

int main(void) {
    for (;;) {
        int64_t function = number(), size = number(), count = number(), sizes[32];
        char *work = block(size), *arrays[32];
        for (int64_t k = 0; k < count; k++) {
            int64_t owner = number(), offset = number();
            arrays[k] = block(sizes[k] = number());
            memcpy((owner ? arrays[owner - 1] : work) + offset, arrays + k, sizeof(char *));
        }
        int64_t status = function == 0   ? lot_pass((Pass *)work)
                         : function == 1 ? lot_solve_dense((Dense *)work)
                                         : lot_can_run(*(int *)work);
        fwrite(&status, sizeof status, 1, stdout);
        fwrite(work, size, 1, stdout);
        for (int64_t k = 0; k < count; k++) fwrite(arrays[k], sizes[k], 1, stdout), free(arrays[k]);
        free(work);
        fflush(stdout);
    }
}
