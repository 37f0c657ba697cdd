/* PETSc's products, solves and messages, on plain arrays. */

static int place(const Stepper *s, void *vec, double *array) {
  return ((int (*)(void *, double *))s->petsc.place)(vec, array);
}

static int reset(const Stepper *s, void *vec) { return ((int (*)(void *))s->petsc.reset)(vec); }

static int apply(const Stepper *s, const Operator *op, double *in, double *out) {
  int reason = 1;
  TRY(place(s, op->in, in) || place(s, op->out, out));
  int failed = ((int (*)(void *, void *, void *))op->function)(op->object, op->in, op->out);
  if (op->reason) ((int (*)(void *, int *))op->reason)(op->object, &reason);
  return reset(s, op->in) || reset(s, op->out) || failed || reason < 0;
}

static int smoothed(const Stepper *s, const Noise *it, double *in, double *out, int transpose) {
  double *rough = it->scratch, *smooth = rough + it->count;
  if (transpose) TRY(apply(s, &it->transpose, in, rough));
  else for (long k = 0; k < it->count; k++) rough[k] = it->diagonal[k] * in[k];
  TRY(apply(s, &it->smooth, rough, smooth));
  if (!transpose) return apply(s, &it->map, smooth, out);
  for (long k = 0; k < it->count; k++) out[k] = it->diagonal[k] * smooth[k];
  return 0;
}

/* Maps a step's z to the values of one noise, or back by the transpose. */
int colour(const Stepper *s, int noise, double *z, double *values, int transpose) {
  const Noise *it = s->noises + noise;
  double *in = transpose ? values : z + it->offset, *out = transpose ? z + it->offset : values;
  if (it->smooth.function) return smoothed(s, it, in, out, transpose);
  if (!it->diagonal) return apply(s, transpose ? &it->transpose : &it->map, in, out);
  for (long k = 0; k < it->count; k++) out[k] = it->diagonal[k] * in[k];
  return 0;
}

/* Copies owned values to their ghosts or, in reverse, adds ghosts to their owners. */
int halo(const Stepper *s, double *values, int reverse) {
  typedef int (*Update)(void *, int, int);
  const int mode = reverse ? 2 : 1; /* ADD_VALUES, INSERT_VALUES */
  if (!s->ghosted) return 0;
  return place(s, s->ghosted, values) || ((Update)s->petsc.ghost_begin)(s->ghosted, mode, reverse) ||
         ((Update)s->petsc.ghost_end)(s->ghosted, mode, reverse) || reset(s, s->ghosted);
}

/* Sums a number over the ranks. */
static int total(const Stepper *s, double *sum) {
  double mine = *sum;
  if (!s->summand) return 0;
  return place(s, s->summand, &mine) || ((int (*)(void *, double *))s->petsc.sum)(s->summand, sum) ||
         reset(s, s->summand);
}

static int dot(const Stepper *s, long n, const double *x, const double *y, double *result) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (long k = 0; k < n; k++) sum += x[k] * y[k];
  *result = sum;
  return total(s, result);
}

static double when(const Stepper *s, const Sweep *sweep, int n, int i) {
  return sweep->times[n] + s->nodes[i] * sweep->dts[n];
}

static int residual(const Stepper *s, const Sweep *sweep, int n, int i, double *r) {
  zero(s->size, r);
  assemble(sweep->form, n, i, when(s, sweep, n, i), r);
  return halo(s, r, 1);
}
