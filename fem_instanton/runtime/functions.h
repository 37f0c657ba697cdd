// Included in every kernel. functions.py points these at SciPy's Bessel functions.
double (*scipy_jv)(double, double, int), (*scipy_yv)(double, double, int);
double (*scipy_iv)(double, double, int), (*scipy_kv)(double, double, int);

// FFCx prints numbers as Python does.
static const double inf = __builtin_inf();
