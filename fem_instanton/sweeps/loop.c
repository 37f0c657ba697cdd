/* The step of schemes.py and its exact transpose, on FFCx's kernels and PETSc's solves.
   On a small mesh, Python's overhead for each step would cost several times the arithmetic. */
#include <string.h>

#define TRY(call) do { if (call) return 1; } while (0)

typedef void (*Tabulate)(double *, const double *, const double *, const double *, const int *,
                         const unsigned char *, void *);

static double *row(const Tape *tape, long step, int stage) {
  return tape->data + step * tape->step + stage * tape->stage;
}

static void zero(long n, double *x) { memset(x, 0, n * sizeof *x); }

/* out = x + a y; out may be x. */
static void add(long n, double *out, const double *x, double a, const double *y) {
  for (long k = 0; k < n; k++) out[k] = x[k] + a * y[k];
}

/* The inner loops have a handful of turns, which vector code only slows down. */
#if defined(__GNUC__) && !defined(__clang__)
__attribute__((optimize("no-tree-vectorize", "no-tree-loop-distribute-patterns")))
#endif
static void integrate(const Integral *integral, const double *c, long step, int stage,
                      double *restrict out) {
  const Integral it = *integral;
  const double *sources[it.input_count + 1];
  double w[it.input_width + 1], result[it.width];
  for (int j = 0; j < it.input_count; j++) sources[j] = row(it.inputs[j].tape, step, stage);
  for (int k = 0; k < it.width; k++) result[k] = 0;
  for (long e = 0; e < it.entities; e++) {
    for (int j = 0; j < it.input_count; j++) {
      const Gather g = it.inputs[j];
      for (int k = 0; k < g.width; k++) w[g.offset + k] = sources[j][g.dofs[e * g.width + k]];
    }
    ((Tabulate)it.tabulate)(result, w, c, it.x + e * it.x_width,
                            it.local ? it.local + e * it.sides : NULL,
                            it.permutation ? it.permutation + e * it.sides : NULL, NULL);
    for (int k = 0; k < it.width; k++) {
      out[it.dofs[e * it.width + k]] += result[k];
      result[k] = 0;
    }
  }
}

void assemble(const Form *form, long step, int stage, double time, double *out) {
  if (form->time >= 0) form->constants[form->time] = time;
  for (int i = 0; i < form->count; i++)
    if (form->integrals[i].entities) integrate(form->integrals + i, form->constants, step, stage, out);
}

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

/* Maps a step's z to the values of one noise, or back by the transpose. */
int colour(const Stepper *s, int noise, double *z, double *values, int transpose) {
  const Noise *it = s->noises + noise;
  double *in = transpose ? values : z + it->offset, *out = transpose ? z + it->offset : values;
  if (!it->diagonal) return apply(s, transpose ? &it->transpose : &it->map, in, out);
  for (long k = 0; k < it->size - 1; k++) out[k] = it->diagonal[k] * in[k];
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

static int dot(const Stepper *s, long n, const double *x, const double *y, double *total) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (long k = 0; k < n; k++) sum += x[k] * y[k];
  *total = sum;
  if (!s->summand) return 0;
  return place(s, s->summand, &sum) || ((int (*)(void *, double *))s->petsc.sum)(s->summand, total) ||
         reset(s, s->summand);
}

static double when(const Stepper *s, int n, int i) { return s->t0 + (n + s->nodes[i]) * s->dt; }

static int residual(const Stepper *s, const Sweep *sweep, int n, int i, double *r) {
  zero(s->size, r);
  assemble(sweep->form, n, i, when(s, n, i), r);
  return halo(s, r, 1);
}

static int solve(const Stepper *s, const Sweep *sweep, const Operator *op, int n, int i, double *rhs,
                 double *out) {
  for (int k = 0; k < s->fixed_count; k++) rhs[s->fixed[k]] = 0;
  TRY(sweep->solve ? sweep->solve(n, i, rhs, out) : apply(s, op, rhs, out));
  return halo(s, out, 0);
}

static int step_forward(const Stepper *s, const Sweep *sweep, int n) {
  const long size = s->size, m = s->controls;
  double *r = s->work, *k[2] = {r + size, r + 2 * size}, *mk = r + 3 * size;
  double *u = row(sweep->tape, n, 0), *z = sweep->z + n * m, deviation;

  if (sweep->steer) {
    TRY(sweep->steer(n));
  } else if (sweep->gain) {
    TRY(dot(s, s->owned, sweep->covector + n * s->owned, u, &deviation));
    if (sweep->level) deviation -= sweep->level[n];
    add(m, z, sweep->v + n * m, -deviation, sweep->gain + n * m);
  } else {
    memmove(z, sweep->v + n * m, m * sizeof *z);
  }
  for (int j = 0; j < s->noise_count; j++) TRY(colour(s, j, z, row(sweep->noise[j], n, 0), 0));

  for (int i = 0; i < 2; i++) {
    double *y = row(sweep->tape, n, i + (s->d != 0)); /* an explicit first stage is u itself */
    if (i) add(size, y, u, s->a, k[0]);
    else if (s->d) memcpy(y, u, size * sizeof *y);
    TRY(residual(s, sweep, n, i, r));
    if (i && s->c) {
      TRY(apply(s, &s->mass, k[0], mk));
      add(s->owned, r, r, s->c / s->dt, mk);
    }
    TRY(solve(s, sweep, &s->solve, n, i, r, k[i]));
    if (s->d) add(size, y, y, s->d, k[i]);
  }
  double *next = row(sweep->tape, n + 1, 0);
  for (long j = 0; j < size; j++) next[j] = u[j] + s->b[0] * k[0][j] + s->b[1] * k[1][j];
  return 0;
}

/* Takes p, the derivative with respect to the step's result, to that with respect to its u. */
static int step_backward(const Stepper *s, const Sweep *sweep, int n, double *p) {
  const long size = s->size, owned = s->owned, m = s->controls;
  double *r = s->work, *k[2] = {r + size, r + 2 * size}, *ml = r + 3 * size;
  double *gradient = sweep->v + n * m, deviation;

  for (long j = 0; j < owned; j++) k[0][j] = s->b[0] * p[j], k[1][j] = s->b[1] * p[j];
  for (int j = 0; j < s->noise_count; j++) zero(s->noises[j].size, s->noises[j].work);
  for (int i = 1; i >= 0; i--) {
    double *multiplier = row(sweep->tape, n, i);
    if (s->d && sweep->inhomogeneous) {
      zero(size, multiplier);
      TRY(residual(s, sweep, n, i, r));
      add(owned, k[i], k[i], s->d, r);
    }
    TRY(solve(s, sweep, &s->solve_transpose, n, i, k[i], multiplier));
    TRY(residual(s, sweep, n, i, r));
    add(owned, p, p, 1, r);
    if (i) add(owned, k[0], k[0], s->a, r);
    if (i && s->c) {
      TRY(apply(s, &s->mass, multiplier, ml));
      add(owned, k[0], k[0], s->c / s->dt, ml);
    }
    for (int j = 0; j < s->noise_count; j++)
      assemble(sweep->noise_forms[j], n, i, when(s, n, i), s->noises[j].work);
  }
  for (int j = 0; j < s->noise_count; j++) TRY(colour(s, j, gradient, s->noises[j].work, 1));
  if (sweep->z) add(m, gradient, gradient, 1, sweep->z + n * m);

  if (sweep->steer) {
    TRY(sweep->steer(n));
  } else if (sweep->gain) {
    TRY(dot(s, m, sweep->gain + n * m, gradient, &deviation));
    add(owned, p, p, -deviation, sweep->covector + n * owned);
  }
  if (sweep->costate) memcpy(sweep->costate + n * owned, p, owned * sizeof *p);
  return 0;
}

int forward(const Stepper *s, const Sweep *sweep) {
  for (int n = 0; n < sweep->steps; n++)
    if (step_forward(s, sweep, n)) return n + 1;
  return 0;
}

int backward(const Stepper *s, const Sweep *sweep, double *p) {
  for (int n = sweep->steps - 1; n >= 0; n--)
    if (step_backward(s, sweep, n, p)) return n + 1;
  return 0;
}
