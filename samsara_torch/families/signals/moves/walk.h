/* What the compiled walk is given, and what it holds of one block. See walk.py for the method.
 *
 * walk.py puts before this the sizes (K individuals in a block, P parameters, D coordinates of a
 * shape, L coefficients, CHANNELS, STRIDE numbers at a point, AXIS) and the traced functions
 *   individual(k, shape, coefficients, theta)
 *   density(k, shared, theta, out)                the log prior of a shape and its coefficients
 *   units(k, shared, shape, x, n, out, step)      the L basis series at n points, `step` apart
 *   waveform(k, shared, theta, x, n, out, step)   the same for one individual
 * and filter.h if the noise is CORRELATED. Then come proposal.h, steps.h and visits.c.
 *
 * Shapes: C chains, S slots, B blocks, G components, T cells of the grid, m whitened numbers.
 */

typedef struct {
    int64_t rows, slots; /* a row is a chain */
    const int64_t *seed;
    const double *k; /* the constants of the traced functions */

    /* The data: see `Pointwise`. `weight` is [C, m], or [m] if its step is 0. */
    int64_t n, window, background, integrated, weight_step, logarithmic;
    const double *x, *scale, *slopes, *follow, *weight;

    /* If the noise is CORRELATED, each chain's: see filter.h, and `Covariance` for the rest. */
    int64_t noise_flat;
    const int64_t *noise_order;
    const double *noise_gaps, *noise_blocks, *noise_diagonal, *noise_scales, *noise_shocks;
    const double *noise_root, *noise_axes; /* [C, n, n] if it is DENSE, and [C, flat, n] */

    /* The species. A coordinate that is no angle has a `period` of 0. */
    double mean, precision, floor; /* of an amplitude's prior, as in `Subspace` */
    const double *widths, *period, *origin; /* [D] */
    const double *limits;                   /* [2, P], infinite for the linear parameters */
    const double *log_counts;               /* [S + 1] of unordered individuals */

    /* The mixture proposal: see mixture.py and grid.py. `weights` [2, G + 1] are cumulative. */
    int64_t components;
    const double *centres, *factors, *inverses, *heights, *weights, *grid_shares;
    const double *grid_low, *grid_width, *grid, *within;
    const int64_t *grid_cells, *grid_stride;

    /* The blocks: see blocks.py. `visits` [B + 1] is cumulative. */
    int64_t blocks, runs, longest; /* `longest`: the most numbers in a block */
    double low, cell;
    const double *length; /* [1] of the walk, as a multiple of `visits` */
    const double *edges, *visits, *plain;
    const int64_t *usual, *steps;
    const int64_t *ranges; /* [B, 3, 2] of each block's components, cells and data points */

    /* The reduced bases: see compression.py. A block without one has the `basis` -1. */
    int64_t most_nodes;
    const int64_t *basis, *layouts;
    const float *bases;
    const double *nodes, *maps;

    /* The chains. */
    int64_t globals;
    const bool *chosen;                    /* [C] */
    const double *beta, *shared, *level;   /* [C], [C, globals], [C] the largest `weight` */
    double *residual;                      /* [C, m] given without this species */
    double *shapes, *coefficients, *values; /* [C, S, D], [C, S, L], [C, S, P] */
    bool *alive;                           /* [C, S] */
    int64_t *order;                        /* [C, S] the living along AXIS, then the empty slots */
    double *gain, *shift;                  /* [C], [C, background] */
} Given;

#define PER_POINT (CHANNELS * STRIDE)

/* What whitens a series for one chain. */
typedef struct {
    const double *weight, *root, *axes;
    double *factor; /* [n] the points of filter.h, or if the noise is dense scratch */
} Noise;

/* A reduced basis [rank, m], and the `map` to it from a template's numbers at the `nodes`. */
typedef struct {
    int64_t rank, points;
    const float *series;
    const double *nodes, *map;
} Basis;

/* The Gaussian of the coefficients of `count` individuals, in the order of their `places`, and then
 * of any shifts of their shapes. `lower` is its precision's Cholesky factor F, and below that F' mean. */
typedef struct {
    int count, size, places[K];
    double lower[K * (L + D) + 1][K * (L + D)];
} Gaussian;

/* One visit of one chain to one block. Its individuals are to fit `data` [m]. */
typedef struct {
    const Given *g;
    Random *random;
    const double *shared, *edges;
    const Noise *noise;
    const int64_t *components, *cells, *points; /* ranges */
    Basis basis;                                /* of rank 0 if there is none */
    int64_t m;
    double beta, level, finest, plain;
    double by_count[K + 1]; /* the log target of each number of individuals, but for their own */
    double *data, *room;    /* `room` holds ROOM(m) numbers */
    double *raw;            /* for a template at a basis's nodes, or for the background's shares */
    Gaussian *gaussian;     /* too large for the stack of a GPU's thread */
} Block;

#define ROOM(m) ((3 * K * L + K * D + 2 * L) * (m))

/* The individuals of a block, in K places. */
typedef struct {
    int count;
    bool alive[K];
    int buffer[K]; /* which of its place's three holds its basis series */
    double shape[K][D], c[K][L], theta[K][P];
    double match[K * L], gram[K * L][K * L]; /* of those series */
    double fit, log_target;
} Group;

/* The basis series [L, m] of `shape`. A window stays where the `anchor` would have it. Correlated
 * noise is left to `decorrelate`, which takes several series at once. */
NOINLINE void series_of(const Block *b, const double *shape, const double *anchor, double *out);
NOINLINE void decorrelate(const Given *g, const Noise *noise, double *series, int64_t count, int64_t step);
