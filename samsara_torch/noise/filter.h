/* The Cholesky factor of a semiseparable covariance, one point at a time: a Kalman filter.
 *
 * semiseparable.py puts before this: BLOCKS; TURNS[t], whether block t oscillates; SCALES, the
 * series that scale blocks, and SCALE_OF[t], the one that scales block t or -1; SHOCKS, which is 3 if
 * the last block is a level and a slope that take shocks, and else 0; NUGGET; and WIDTH.
 *
 * One work item is WIDTH rows, which a processor's vector registers take side by side. On a GPU it is one.
 */

#if WIDTH > 1
typedef double Lanes __attribute__((vector_size(8 * WIDTH), aligned(8)));
#define LANE(x, l) (x)[l]
#define ALL(x) ((Lanes){0} + (x))
#else
typedef double Lanes;
#define LANE(x, l) (x)
#define ALL(x) ((double)(x))
#endif

#define HELD (BLOCKS ? BLOCKS : 1) /* since C++ has no empty arrays */

/* One point's column of the factor. A block's state moves there by [[own, cross], [back, own]]. */
typedef struct {
    Lanes own[HELD], cross[HELD], back[HELD], scale[HELD], gain[HELD][2];
    Lanes precision; /* of the point's innovation */
} Point;

typedef struct {
    Lanes blocks[HELD][4];
    Lanes known[HELD][HELD][2][2]; /* the states' covariance that earlier points explain */
    Lanes pull[HELD][2]; /* the last point adds this times its gain, which is left to the next */
    Lanes product, log_det;
    double gap; /* that `point` has its transitions for */
    Point point;
} Filter;

/* What the points so far predict of a series. */
typedef struct { Lanes of[HELD][2]; } Prediction;

/* Start again, with the `blocks` that `f` holds. */
static void restart(Filter *f) {
    memset(f->known, 0, sizeof f->known), memset(f->pull, 0, sizeof f->pull);
    memset(f->point.gain, 0, sizeof f->point.gain);
    f->product = ALL(1), f->log_det = ALL(0), f->gap = NAN;
}

INLINE void set_transitions(Filter *f, double gap) {
    f->gap = gap;
    UNROLLED EACH(t, BLOCKS) {
        const double *decay = (double *)&f->blocks[t][2], *rate = (double *)&f->blocks[t][3];
        double own[WIDTH], cross[WIDTH];
        VECTOR EACH(l, WIDTH) {
            double fall = fast_exp(-decay[l] * gap), w = larger(rate[l], 1e-150);
            own[l] = TURNS[t] ? fall * fast_cos(w * gap) : fall;
            cross[l] = TURNS[t] ? fall * fast_sin(w * gap) / w : fall * gap;
        }
        memcpy(&f->point.own[t], own, sizeof own), memcpy(&f->point.cross[t], cross, sizeof cross);
        f->point.back[t] = -f->blocks[t][3] * f->blocks[t][3] * f->point.cross[t];
    }
}

/* Move the state (`first`, `second`) of block t to the point. */
INLINE void move(const Point *p, int t, Lanes *first, Lanes *second) {
    Lanes a = *first, b = *second;
    *first = p->own[t] * a + p->cross[t] * b;
    *second = TURNS[t] ? p->own[t] * b + p->back[t] * a : p->own[t] * b;
}

INLINE void add_logs(Filter *f) {
    double *product = (double *)&f->product, *sum = (double *)&f->log_det;
    VECTOR EACH(l, WIDTH) sum[l] += fast_log(product[l]), product[l] = 1;
}

/* Go on by `gap` to point number `i`, whose white noise has this `variance`. */
INLINE void advance(Filter *f, int64_t i, double gap, const Lanes *variance, const Lanes *scales,
                    const Lanes *shocks) {
    Point *p = &f->point;
    Lanes pull[HELD][2], total = *variance;
    if (gap != f->gap) set_transitions(f, gap);
    UNROLLED EACH(t, BLOCKS) {
        p->scale[t] = SCALE_OF[t] < 0 ? ALL(1) : scales[SCALE_OF[t]];
        pull[t][0] = f->blocks[t][0] * p->scale[t], pull[t][1] = f->blocks[t][1] * p->scale[t];
        total += NUGGET * pull[t][0] * p->scale[t];
    }
    UNROLLED EACH(t, BLOCKS) UNROLLED EACH(u, t + 1) {
        Lanes (*s)[2] = f->known[t][u], *last = f->pull[t], *gain = p->gain[u];
        Lanes a = s[0][0] + last[0] * gain[0], b = s[0][1] + last[0] * gain[1];
        Lanes c = t == u ? b : s[1][0] + last[1] * gain[0], d = s[1][1] + last[1] * gain[1];
        move(p, t, &a, &c), move(p, t, &b, &d), move(p, u, &a, &b), move(p, u, &c, &d);
        if (SHOCKS && u == BLOCKS - 1) a -= shocks[0], b -= shocks[1], d -= shocks[2];
        if (t == u) c = b;
        s[0][0] = a, s[0][1] = b, s[1][0] = c, s[1][1] = d;
        pull[t][0] -= a * p->scale[u], pull[t][1] -= c * p->scale[u];
        if (u < t) pull[u][0] -= a * p->scale[t], pull[u][1] -= b * p->scale[t];
    }
    UNROLLED EACH(t, BLOCKS) total += pull[t][0] * p->scale[t];
    p->precision = 1 / total, f->product *= total;
    if (i % 2) add_logs(f); /* before the product can overflow */
    UNROLLED EACH(t, BLOCKS) EACH(r, 2) f->pull[t][r] = pull[t][r], p->gain[t][r] = pull[t][r] * p->precision;
}

/* Move a series' prediction to the point, and put it in `expected`. */
INLINE void predict(const Point *p, Prediction *s, Lanes *expected) {
    *expected = ALL(0);
    UNROLLED EACH(t, BLOCKS) {
        move(p, t, &s->of[t][0], &s->of[t][1]);
        *expected += SCALE_OF[t] < 0 ? s->of[t][0] : s->of[t][0] * p->scale[t];
    }
}

INLINE void correct(const Point *p, Prediction *s, const Lanes *innovation) {
    UNROLLED EACH(t, BLOCKS) EACH(r, 2) s->of[t][r] += p->gain[t][r] * *innovation;
}

/* A covariance for each of some rows, as semiseparable.py describes it. */
typedef struct {
    int64_t n;
    const int64_t *order; /* [n] the points in ascending x */
    const double *gaps, *blocks, *diagonal, *scales, *shocks;
} Covariances;

/* The numbers at `first`, in the `rows` [WIDTH] of an array whose rows are `step` apart. */
INLINE void gather(Lanes *to, const double *first, const int64_t *rows, int64_t step) {
    EACH(l, WIDTH) LANE(*to, l) = first[rows[l] * step];
}

/* `advance` the `rows` [WIDTH] to their point number `i`, in ascending x. */
INLINE void advance_rows(Filter *f, const Covariances *c, const int64_t *rows, int64_t i) {
    Lanes variance, scales[SCALES + 1], shocks[3];
    int64_t n = c->n, at = c->order[i];
    if (!i) {
        EACH(j, 4 * BLOCKS) gather(f->blocks[j / 4] + j % 4, c->blocks + j, rows, 4 * BLOCKS);
        restart(f);
    }
    gather(&variance, c->diagonal + at, rows, n);
    EACH(j, SCALES) gather(scales + j, c->scales + j * n + at, rows, SCALES * n);
    EACH(j, SHOCKS) gather(shocks + j, c->shocks + j * n + i, rows, SHOCKS * n);
    advance(f, i, c->gaps[i], &variance, scales, shocks);
}
