/* `PatchWalk.run` for R patches of a local template. It follows patch_walk.h. */

typedef struct {
    int64_t seed, rows, m, points, intervals, column, logarithmic, longest;
    const double *k, *scales;
    const double *axis, *scale;              /* of all the data */
    const int64_t *origin, *usual, *steps;   /* [R] */
    const double *data, *beta, *floor;       /* [R, m], [R], [R] */
    const double *log_counts;                /* [R, K + 1] */
    const double *edges, *shares, *suited;   /* the nursery's */
    const double *pairs;                     /* the library's, as are the next three */
    const int64_t *begin, *held, *listed;
    const double *shapes, *coefficients;     /* [R, K, D], [R, K, L] */
    double *values;                          /* [R, K, P] */
    bool *alive;                             /* [R, K] */
    double *gain, *turns;                    /* [R], [R, longest, D], which may be empty */
    int64_t *accepted;                       /* [R] */
} Given;

static void series_of(const Walk *w, const double *shape, const double *anchor, double *out) {
    const Given *g = w->given;
    double location = g->logarithmic ? fast_exp(anchor[g->column]) : anchor[g->column];
    /* The frame holds the window of any location in the patch, and others are soon rejected. */
    int64_t origin = w->place / STRIDE, span = w->m / STRIDE, width = STRIDE * g->points;
    int64_t first = below(g->axis + origin, span, location) - g->points / 2;
    first = between(first, 0, span - g->points);
    memset(out, 0, L * w->m * sizeof(double));
    out += STRIDE * first, first += origin;
    units(w->k, shape, g->axis + first, g->points, out, w->m);
    const double *scale = g->scale + STRIDE * first;
    EACH(l, L) {
        double *restrict own = out + l * w->m;
        VECTOR EACH(i, width) own[i] = own[i] == own[i] ? own[i] * scale[i] : 0;
    }
}

int run(const Given *g) {
    double *room = malloc(ROOM(g->m) * sizeof(double));
    if (!room) return 1;
    EACH(r, g->rows) {
        Walk w = {
            .given = g, .k = g->k, .scales = (const Scales *)g->scales,
            .random = stream(g->seed, r),
            .m = g->m, .place = g->origin[r], .usual = g->usual[r], .most = K, .beta = g->beta[r],
            .floor = g->floor[r], .data = g->data + r * g->m, .room = room,
            .intervals = g->intervals, .column = g->column, .logarithmic = g->logarithmic,
            .edges = g->edges + r * (g->intervals + 1), .shares = g->shares + r * g->intervals,
            .shapes = g->suited + r * g->intervals * D, .pairs = g->pairs + g->begin[r] * 2 * D,
            .held = g->held[r], .listed = g->listed[r],
        };
        Group group = {0};
        memcpy(w.by_count, g->log_counts + r * (K + 1), sizeof w.by_count);
        memcpy(group.alive, g->alive + r * K, sizeof group.alive);
        memcpy(group.shape, g->shapes + r * K * D, sizeof group.shape);
        memcpy(group.theta, g->values + r * K * P, sizeof group.theta);
        memcpy(group.coefficients, g->coefficients + r * K * L, sizeof group.coefficients);
        double *turns = g->longest ? g->turns + r * g->longest * D : NULL;
        g->accepted[r] = walk(&w, &group, g->steps[r], turns, g->gain + r);
        memcpy(g->alive + r * K, group.alive, sizeof group.alive);
        memcpy(g->values + r * K * P, group.theta, sizeof group.theta);
    }
    free(room);
    return 0;
}
