/* The factor L of filter.h applied to series. Shapes: R rows, K series, n points. */

enum { WHITEN, COLOUR, TRANSPOSE }; /* by the inverse of L, by L, and by its transposed inverse */

typedef struct {
    int64_t rows, count, n, mode;
    const int64_t *order;
    const double *gaps, *blocks, *diagonal, *scales, *shocks;
    const double *series; /* [R, K, n] */
    double *out, *log_det; /* [R, K, n], [R] */
} Given;

INLINE void scatter(double *first, const Lanes *from, const int64_t *rows, int64_t step) {
    EACH(l, WIDTH) first[rows[l] * step] = LANE(*from, l);
}

INLINE void take_root(Lanes *x) {
    double *each = (double *)x;
    VECTOR EACH(l, WIDTH) each[l] = sqrt(each[l]);
}

/* The steps of whitening in reverse, each transposed. */
static void transpose(const Given *g, const int64_t *rows, const Point *points, int64_t k) {
    Prediction s = {0};
    for (int64_t i = g->n - 1; i >= 0; i--) {
        const Point *p = points + i;
        int64_t at = k * g->n + g->order[i];
        Lanes x, root = p->precision;
        gather(&x, g->series + at, rows, g->count * g->n), take_root(&root), x *= root;
        EACH(t, BLOCKS) x += p->gain[t][0] * s.of[t][0] + p->gain[t][1] * s.of[t][1];
        scatter(g->out + at, &x, rows, g->count * g->n);
        EACH(t, BLOCKS) {
            Lanes a = s.of[t][0] - p->scale[t] * x, b = s.of[t][1];
            s.of[t][0] = p->own[t] * a + p->back[t] * b, s.of[t][1] = p->cross[t] * a + p->own[t] * b;
        }
    }
}

/* K predictions, and to transpose n points. */
static int64_t room(const Given *g) {
    return (g->count * sizeof(Prediction) + (g->mode == TRANSPOSE) * g->n * sizeof(Point)) / sizeof(Lanes);
}

static void work(const Given *g, int64_t first, double *scratch) {
    int64_t rows[WIDTH];
    EACH(l, WIDTH) rows[l] = between(first + l, 0, g->rows - 1);
    Covariances c = {g->n, g->order, g->gaps, g->blocks, g->diagonal, g->scales, g->shocks};
    Prediction *states = (Prediction *)scratch;
    Point *points = (Point *)(states + g->count);
    Filter f;
    clear(scratch, (double *)points - scratch);
    EACH(i, g->n) {
        advance_rows(&f, &c, rows, i);
        Lanes root = f.point.precision, x, expected, innovation;
        take_root(&root);
        if (g->mode == TRANSPOSE) points[i] = f.point;
        else EACH(k, g->count) {
            int64_t at = k * g->n + g->order[i];
            gather(&x, g->series + at, rows, g->count * g->n), predict(&f.point, states + k, &expected);
            if (g->mode == WHITEN) innovation = x - expected, x = innovation * root;
            else innovation = x / root, x = expected + innovation;
            correct(&f.point, states + k, &innovation), scatter(g->out + at, &x, rows, g->count * g->n);
        }
    }
    if (g->mode == TRANSPOSE) EACH(k, g->count) transpose(g, rows, points, k);
    add_logs(&f), scatter(g->log_det, &f.log_det, rows, 1);
}
