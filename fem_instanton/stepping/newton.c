/* The stages of the fully implicit scheme: SNES's callbacks, and the Jacobian that they assemble.
   Forward, the unknown is the increment K, with the residual M K / dt - F(Y0 + d K).
   Backward, it is the multiplier L, with the residual (M / dt - d F')^T L - rhs. */

static const double LEAST_RATE = 0.02;
static void *shell_context; /* PCShellGetContext, which a callback needs before it has a context */

/* Assembles M / dt - d F' at the stage's state, for the factors `f`. */
static int linearise(const Stepper *s, const Sweep *sweep, int n, int i, Factors *f) {
  typedef int (*Reuse)(void *, int);
  Newton *it = sweep->newton;
  zero(it->cell_entries, it->entries);
  element_tensors(it->jacobian, n, i, when(s, sweep, n, i), it->entries);
  for (long k = 0; k < it->cell_entries; k++) it->entries[k] *= -s->d;
  for (long k = 0; k < it->mass_entries; k++) it->entries[it->cell_entries + k] = it->mass[k] / sweep->dts[n];
  f->dt = sweep->dts[n];
  TRY(assemble_terms(s, f->low_rank, it->terms, n, i, when(s, sweep, n, i)));
  TRY(((int (*)(void *, double *, int))s->petsc.set_values)(f->matrix, it->entries, 1));
  /* Any other solver refactorises at its next use. This one's matrix will be another by then. */
  return f->kept && (((Reuse)s->petsc.pc_reuse)(f->kept, 0) || ((int (*)(void *))s->petsc.pc_set_up)(f->kept) ||
                     ((Reuse)s->petsc.pc_reuse)(f->kept, 1));
}

static int copy_from(const Stepper *s, void *vec, double *out) {
  double *values;
  TRY(((int (*)(void *, double **))s->petsc.read)(vec, &values));
  memcpy(out, values, s->owned * sizeof *out);
  return ((int (*)(void *, double **))s->petsc.restore_read)(vec, &values);
}

static int copy_to(const Stepper *s, const double *in, void *vec) {
  double *values;
  TRY(((int (*)(void *, double **))s->petsc.write)(vec, &values));
  memcpy(values, in, s->owned * sizeof *in);
  return ((int (*)(void *, double **))s->petsc.restore_write)(vec, &values);
}

/* The row of the tape that the stage's forms read. */
static double *stage_row(const Newton *it) { return row(it->sweep->tape, it->step, it->stage + !it->rhs); }

/* Puts what the `trial` stands for on the tape. */
static int load(Newton *it) {
  const Stepper *s = it->stepper;
  add(s->owned, stage_row(it), it->base, it->rhs ? 1 : s->d, it->trial);
  return halo(s, stage_row(it), 0);
}

static int stage_residual(Newton *it, double *r) {
  const Stepper *s = it->stepper;
  const double inertia = 1 / it->sweep->dts[it->step];
  double *mk = r + 3 * s->size;
  TRY(load(it) || residual(s, it->sweep, it->step, it->stage, r));
  TRY(apply(s, it->rhs ? &s->mass_transpose : &s->mass, it->trial, mk));
  if (it->rhs) add(s->owned, r, it->rhs, s->d, r);
  for (long k = 0; k < s->owned; k++) r[k] = inertia * mk[k] - r[k];
  for (int k = 0; k < s->fixed_count; k++) r[s->fixed[k]] = 0;
  return 0;
}

int newton_residual(void *snes, void *unknown, void *out, void *context) {
  Newton *it = context;
  const Stepper *s = it->stepper;
  if (it->converged) zero(s->owned, s->work); /* SNES asks once more after the last step */
  else TRY(copy_from(s, unknown, it->trial) || stage_residual(it, s->work));
  return copy_to(s, s->work, out);
}

/* An old factorisation serves for as long as it converges quickly. */
static int renew(Newton *it) {
  if (it->factors->dt) return 0;
  it->fresh = 1;
  return linearise(it->stepper, it->sweep, it->step, it->stage, it->factors);
}

int newton_jacobian(void *snes, void *unknown, void *matrix, void *factored, void *context) {
  Newton *it = context;
  return !it->factors->dt && (copy_from(it->stepper, unknown, it->trial) || load(it) || renew(it));
}

/* Decides whether `step` is the last. It judges each field by its own size, as their units differ. */
static int judge(Newton *it, const double *step) {
  const Stepper *s = it->stepper;
  const double *y = stage_row(it), weight = it->rhs ? 1 : s->d;
  enum { CHANGE, SIZE, WHOLE, NEWS, SUMS };
  double sums[it->fields][SUMS], largest = 0, slowest = 0, rate = 0;

  zero(it->fields * SUMS, *sums);
  for (long k = 0; k < s->owned; k++) {
    const double next = it->trial[k] - step[k], news = next - (it->guess ? it->guess[k] : 0);
    const double terms[SUMS] = {weight * step[k], y[k] - weight * step[k], weight * next, weight * news};
    for (int j = 0; j < SUMS; j++) sums[it->field_of[k]][j] += terms[j] * terms[j];
  }
  for (int f = 0; f < it->fields; f++) {
    for (int j = 0; j < (it->share ? SUMS : WHOLE); j++) {
      TRY(total(s, sums[f] + j));
      sums[f][j] = sqrt(sums[f][j]);
    }
    largest = fmax(largest, sums[f][SIZE]);
  }
  it->converged = 1;
  for (int f = 0; f < it->fields; f++) {
    const double change = sums[f][CHANGE], size = sums[f][SIZE], last = it->changes[f];
    if (!(change < 1e300)) it->converged = 0;
    if (last < 0) continue; /* at its rounding error */
    const double ratio = last ? change / last : it->share ? it->rate : 1;
    if (last && ratio > 0.9 && change <= fmax(it->fresh ? 1e-7 * size : 0, 1e-13 * largest)) {
      it->changes[f] = -1;
      continue;
    }
    const double allowed = fmax(it->tolerance * size, it->share * fmin(sums[f][WHOLE], sums[f][NEWS]));
    if (last > allowed) rate = fmax(rate, ratio);
    if (change * fmin(ratio, 1) > allowed) {
      it->converged = 0;
      if (last) slowest = fmax(slowest, ratio);
    }
    it->changes[f] = change;
  }
  /* As in Hairer and Wanner's RADAU5, a rate that was not measured anew creeps up to 1.
     The next stage's matrix is another, so none is trusted to be better than LEAST_RATE. */
  it->rate = rate ? fmin(fmax(rate, LEAST_RATE), 1) : pow(it->rate, 0.8);
  /* The matrix of a derivative's stage does not change as it is solved. */
  const int settled = it->fresh && !it->sweep->nonlinear;
  if (!settled && (it->careful || slowest > it->contraction)) it->factors->dt = 0;
  it->fresh = settled;
  return 0;
}

/* A solve with the stage's factors. */
static int stage_step(Newton *it, double *r, double *step) {
  const Stepper *s = it->stepper;
  const Operator *op = it->rhs ? &it->factors->solve_transpose : &it->factors->solve;
  if (apply(s, op, r, step) || amend(s, it->factors->low_rank, op, !!it->rhs, step))
    for (long k = 0; k < s->owned; k++) step[k] = NAN; /* which fails the stage */
  return judge(it, step);
}

/* SNES's preconditioner. */
int newton_step(void *pc, void *in, void *out) {
  Newton *it;
  TRY(((int (*)(void *, Newton **))shell_context)(pc, &it));
  const Stepper *s = it->stepper;
  double *r = s->work, *step = r + 3 * s->size;
  return copy_from(s, in, r) || stage_step(it, r, step) || copy_to(s, step, out);
}

/* The same iteration with no SNES, whose setup costs as much as a stage that starts near its solution. */
static int iterate(Newton *it, double *x, int *reason) {
  const Stepper *s = it->stepper;
  double *r = s->work, *step = r + 3 * s->size;
  for (int count = 0; count < it->iterations && !it->converged && it->changes[0] < 1e300; count++) {
    memcpy(it->trial, x, s->owned * sizeof *x);
    TRY(stage_residual(it, r) || renew(it) || stage_step(it, r, step));
    add(s->owned, x, x, -1, step);
  }
  *reason = it->converged ? 1 : -1;
  return 0;
}

static int by_snes(Newton *it, double *x, int *reason) {
  const Stepper *s = it->stepper;
  TRY(place(s, it->unknown, x));
  const int failed = ((int (*)(void *, void *, void *))s->petsc.snes_solve)(it->snes, NULL, it->unknown);
  return reset(s, it->unknown) || failed || ((int (*)(void *, int *))s->petsc.snes_reason)(it->snes, reason);
}

int newton_test(void *snes, long its, double xnorm, double ynorm, double fnorm, int *reason, void *context) {
  enum { ITERATING = 0, CONVERGED = 4, DIVERGED = -4 };
  Newton *it = context;
  if ((int)its == 0) it->first_residual = fnorm;
  /* Some types of SNES take no step with the factors, and can only be judged by the residual. */
  const double enough = it->changes[0] ? 0 : it->tolerance * it->first_residual;
  *reason = !(fnorm < 1e300) ? DIVERGED : fnorm <= enough ? CONVERGED : ITERATING;
  return 0;
}

/* Those that step n keeps from sweep to sweep, or else those that the other steps share. */
static Factors *factors_of(Newton *it, int n, int first) {
  Factors *f = it->careful ? &it->exact : n < it->kept_count ? it->kept + n : &it->shared;
  const int foreign = f->kept ? f->owner != it->serial : first || f != it->factors;
  if (foreign || it->careful || fabs(f->dt / it->sweep->dts[n] - 1) > it->contraction) f->dt = 0;
  f->owner = it->serial;
  return f;
}

/* Solves a stage for K, if its row of the tape holds Y0; or for the multiplier, if `rhs` is given.
   `boundary` is K on the Dirichlet dofs. It begins from an earlier sweep's solution, changed as the
   last stage's was; and failing that, with care, from the last state. */
static int newton(const Stepper *s, const Sweep *sweep, int n, int i, const double *boundary, const double *rhs,
                  double *out) {
  Newton *it = sweep->newton;
  const int first = rhs ? n == sweep->steps - 1 && i : !n && !i;
  const double span = sweep->dts[n] * (rhs ? s->b[i] : 1), growth = first ? 0 : span / it->span;
  const double *last = row(sweep->tape, n, i);
  double *x = it->solution;
  int reason = -1;
  shell_context = s->petsc.shell_context;
  it->stepper = s, it->sweep = sweep, it->step = n, it->stage = i, it->rhs = rhs, it->span = span;
  it->guess = sweep->guesses ? sweep->guesses + (2L * n + i) * s->owned : NULL;
  if (rhs) zero(s->size, it->base);
  else memcpy(it->base, stage_row(it), s->size * sizeof *x);
  for (it->careful = 0; it->careful < 2 && reason < 0; it->careful++) {
    for (long k = 0; k < s->owned; k++)
      if (it->careful) x[k] = rhs ? 0 : (last[k] - it->base[k]) / s->d;
      else x[k] = (it->guess ? it->guess[k] : 0) + (first ? 0 : growth * it->news[k]);
    for (int k = 0; k < s->fixed_count; k++) x[s->fixed[k]] = boundary ? boundary[k] : 0;
    it->factors = factors_of(it, n, first), it->converged = it->fresh = 0;
    if (it->careful || first) it->rate = 1;
    zero(it->fields, it->changes);
    TRY((it->share && it->iterations && !it->careful ? iterate : by_snes)(it, x, &reason));
    if (reason < 0) it->factors->dt = 0;
  }
  memcpy(stage_row(it), it->base, s->size * sizeof *x); /* the caller adds the increment */
  if (reason < 0) return 1;
  for (long k = 0; k < s->owned; k++) it->news[k] = x[k] - (it->guess ? it->guess[k] : 0);
  if (it->guess && rhs) memcpy(it->guess, x, s->owned * sizeof *x);
  memcpy(out, x, s->owned * sizeof *x);
  return halo(s, out, 0);
}
