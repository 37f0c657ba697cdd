/* The noise of a step from theta, or from the state's distance to a path; and the transposes. */

static double middle(const Sweep *sweep, int n) { return sweep->times[n] + sweep->dts[n] / 2; }

/* z = sigma* of the momentum, whose owned values are in place. */
static int to_noise(const Stepper *s, const Sweep *sweep, const Forcing *it, int n, double *z) {
  TRY(halo(s, it->momentum, 0));
  for (int j = 0; j < s->noise_count; j++) {
    double *share = s->noises[j].work;
    zero(s->noises[j].size, share);
    assemble(it->sigma_star[j], n, 0, middle(sweep, n), share);
    TRY(colour(s, j, z, share, 1));
  }
  return 0;
}

/* r = sigma z. */
static int from_noise(const Stepper *s, const Sweep *sweep, const Forcing *it, int n, double *z, double *r) {
  for (int j = 0; j < s->noise_count; j++) TRY(colour(s, j, z, it->etas[j], 0));
  zero(s->size, r);
  assemble(it->sigma, n, 0, middle(sweep, n), r);
  return halo(s, r, 1);
}

static void load_theta(const Stepper *s, const Theta *it, int n) {
  for (long k = 0; k < s->owned; k++) it->forcing->momentum[k] = it->unknown[n * s->owned + k] / it->scale[k];
}

static int theta_forward(const Stepper *s, const Sweep *sweep, int n, double *z) {
  load_theta(s, sweep->theta, n);
  TRY(to_noise(s, sweep, sweep->theta->forcing, n, z));
  scale(s->controls, z, sweep->dts[n]);
  return 0;
}

/* `dz` is the derivative with respect to the step's noise, and p that to its state. */
static int theta_backward(const Stepper *s, const Sweep *sweep, int n, double *dz, double *p) {
  const Theta *it = sweep->theta;
  const double dt = sweep->dts[n];
  double *r = s->work;
  load_theta(s, it, n);
  TRY(halo(s, it->forcing->momentum, 0) || from_noise(s, sweep, it->forcing, n, dz, r));
  for (long k = 0; k < s->owned; k++) it->gradient[n * s->owned + k] = dt * r[k] / it->scale[k];
  if (!it->bend) return 0;
  zero(s->size, r);
  assemble(it->bend, n, 0, middle(sweep, n), r);
  TRY(halo(s, r, 1));
  add(s->owned, p, p, dt, r);
  return 0;
}

/* In a tangent sweep, u is a change of the state already. */
static int nudge_forward(const Stepper *s, const Sweep *sweep, int n, const double *u, double *z) {
  const NudgingTerm *it = sweep->nudging;
  const double *reference = it->reference + n * s->size;
  double *r = s->work, *momentum = it->forcing->momentum, *push = s->work + 4 * s->size;
  for (long k = 0; k < s->owned; k++) r[k] = it->weights[k] * (u[k] - (sweep->nonlinear ? reference[k] : 0));
  TRY(apply(s, &s->mass, r, momentum));
  for (long k = 0; k < s->owned; k++) momentum[k] /= it->volumes[k];
  TRY(to_noise(s, sweep, it->forcing, n, push));
  add(s->controls, z, z, -it->strengths[n], push);
  return 0;
}

static int nudge_backward(const Stepper *s, const Sweep *sweep, int n, double *dz, double *p) {
  const NudgingTerm *it = sweep->nudging;
  double *r = s->work, *mr = r + s->size;
  TRY(from_noise(s, sweep, it->forcing, n, dz, r));
  for (long k = 0; k < s->owned; k++) r[k] /= it->volumes[k];
  TRY(apply(s, &s->mass_transpose, r, mr));
  for (long k = 0; k < s->owned; k++) p[k] -= it->strengths[n] * it->weights[k] * mr[k];
  return 0;
}
