# Makes the stored reference values: Rscript make.R, in this folder.
# Needs gss and mgcv (Debian: r-cran-gss, r-cran-mgcv).
suppressMessages({library(gss); library(mgcv)})
set.seed(1)
store <- function(table, name) write.csv(format(table, digits = 8, trim = TRUE, justify = "none"), name, row.names = FALSE, quote = FALSE)

# One curve, fitted at the same settings as jaxcal's.
x <- round(sort(runif(60)), 4)
y <- round(sin(7 * x) + x + rnorm(60, sd = 0.2), 4)
spline <- function(method) fitted(ssanova(y ~ x, method = method, alpha = 1, id.basis = 1:60))
reach <- function(side) sum(pmax(side, 0)^64)^(1 / 64)  # jaxcal's box around the data
low <- mean(x) - reach(mean(x) - x)
knots <- low + (mean(x) + reach(x - mean(x)) - low) * (-3:20) / 17
pspline <- function(method) fitted(gam(y ~ s(x, bs = "ps", k = 20), knots = list(x = knots), method = method))
store(data.frame(x, y, gss_reml = spline("m"), gss_gcv = spline("v"),
                 mgcv_reml = pspline("REML"), mgcv_gcv = pspline("GCV.Cp")), "curve.csv")

# Several surfaces, fitted at each package's defaults. The truths are repeated in surfaces.py.
truths <- list(
  additive = function(d) sin(6 * d$a) + 4 * (d$b - 0.5)^2,
  interacting = function(d) sin(5 * d$a) * (1 + d$b) + exp(d$b * d$c),
  peak = function(d) 2 * exp(-20 * ((d$a - 0.4)^2 + (d$b - 0.6)^2)) + d$c,
  nearly_linear = function(d) d$a + 2 * d$b - d$c + 0.3 * d$c^2
)
side <- seq(0.05, 0.95, length.out = 8)
test <- expand.grid(a = side, b = side, c = side)
samples <- errors <- NULL
for (name in names(truths)) for (draw in 1:5) {
  d <- round(data.frame(a = runif(100), b = runif(100), c = runif(100)), 3)
  d$y <- round(truths[[name]](d) + rnorm(100, sd = 0.2), 3)
  unit <- list("cubic", c(0, 1))
  anova <- ssanova(y ~ (a + b + c)^2, data = d, type = list(a = unit, b = unit, c = unit))
  additive <- gam(y ~ s(a, bs = "ps") + s(b, bs = "ps") + s(c, bs = "ps"), data = d)
  error <- function(model) sqrt(mean((predict(model, test) - truths[[name]](test))^2))
  samples <- rbind(samples, data.frame(name, draw, d))
  errors <- rbind(errors, data.frame(name, draw, gss = error(anova), mgcv = error(additive)))
}
store(samples, "surfaces.csv")
store(errors, "surface_errors.csv")
