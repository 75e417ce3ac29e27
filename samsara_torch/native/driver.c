/* What runs a kernel's work items. It follows the kernel's own text, which defines:
 *
 *   Given                     its arguments, of which `rows` counts the independent pieces of work
 *   room(g)                   the doubles of scratch memory that one row needs, from the sizes alone
 *   work(g, first, scratch)   all the work of WIDTH rows, from `first` on. It writes to no other's.
 *
 * WIDTH is 1 unless the kernel says otherwise. PARAMETERS and ARGUMENTS list the fields of `Given`.
 */
#ifndef WIDTH
#define WIDTH 1
#endif

#if ON_GPU
/* Each thread has `step` doubles of `scratch`. There may be fewer threads than rows. */
KERNEL void run(PARAMETERS, double *scratch, int64_t step) {
    const Given given = {ARGUMENTS};
    int64_t thread = (int64_t)blockIdx.x * blockDim.x + threadIdx.x;
    for (int64_t row = thread; row < rows; row += (int64_t)gridDim.x * blockDim.x)
        work(&given, row, scratch + thread * step);
}
#else
int64_t width_of_item(void) { return WIDTH; }
int64_t room_of_row(const Given *g) { return room(g); }

/* Each thread calls this with scratch of its own, and takes the `next` rows until none is left. */
void run(const Given *g, int64_t *next, double *scratch) {
    for (int64_t first; (first = __atomic_fetch_add(next, WIDTH, __ATOMIC_RELAXED)) < g->rows;)
        work(g, first, scratch);
}
#endif
