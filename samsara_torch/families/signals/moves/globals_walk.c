/* A random walk of the G global parameters of the background and the noise, given the sources.
 *
 * globals_walk.py puts before this G, and the traced functions of the globals' coordinates u
 *   log_prior(k, u, out)
 *   densities(k, tables, u, x, n, out)   the log-likelihood of each of the n numbers x
 */

#define ALONE 0.5    /* the share of steps along one principal axis, which a bound may call for */
#define SHORTEST 0.2 /* steps are shortened log-uniformly down to this, for skewed posteriors */
#define BEST 3.5     /* with that, the best step is about this many widths over sqrt(dimension) */

typedef struct {
    int64_t rows, n, steps; /* a row is a chain */
    const int64_t *seed;
    const double *k, *tables;
    const bool *chosen;           /* [C] */
    const double *beta, *factors; /* [C], [C, G, G] each column a principal axis, one width long */
    const double *data;           /* [C, n] less the sources */
    double *u, *gain;             /* [C, G], [C] of the log target */
} Given;

static int64_t room(const Given *g) { return g->n; }

NOINLINE double log_target(const Given *g, int64_t row, const double *u, double *each) {
    double prior, total = 0;
    log_prior(g->k, u, &prior);
    if (!(prior > -INFINITY)) return -INFINITY;
    densities(g->k, g->tables, u, g->data + row * g->n, g->n, each);
    SUMMING(total) EACH(i, g->n) total += each[i];
    return prior + g->beta[row] * total;
}

static void work(const Given *g, int64_t row, double *scratch) {
    if (!g->chosen[row]) return;
    Random random = stream(g->seed, row);
    double *u = g->u + row * G, first = log_target(g, row, u, scratch), now = first, trial[G];
    EACH(t, g->steps) {
        int64_t axis = uniform(&random) < ALONE ? one_of(&random, G) : -1;
        double stride = BEST / sqrt(axis < 0 ? (double)G : 1.0) * log_uniform(&random, SHORTEST, 1);
        copy(trial, u, G);
        EACH(a, G) if (axis < 0 || a == axis) {
            double step = stride * normal(&random);
            EACH(j, G) trial[j] += g->factors[(row * G + j) * G + a] * step;
        }
        double found = log_target(g, row, trial, scratch);
        if (fast_log(uniform(&random)) < found - now) copy(u, trial, G), now = found;
    }
    g->gain[row] = now - first;
}
