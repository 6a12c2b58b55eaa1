# The paper's recipe on wave: Rscript recipe.R DATA.csv REPLICATES
# Prints the seconds for one replicate, then the estimate.
suppressMessages({library(gss); library(rgenoud)})
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
count <- as.integer(arguments[2])
simulator <- function(t) t[1] * exp(-t[2] * data$a) + t[3] * sin(t[4] * data$b + data$a)
calibrate <- function(y) {
  theta <- suppressWarnings(genoud(function(t) mean((y - simulator(t))^2), nvars = 4, print.level = 0,
    Domains = cbind(c(0, 0.1, 0, 1), c(5, 5, 3, 12)), boundary.enforcement = 2))$par
  smooth <- ssanova(r ~ a * b, data = cbind(data, r = y - simulator(theta)))
  list(theta = theta, reality = simulator(theta) + fitted(smooth))
}
set.seed(1)
fit <- calibrate(data$y)
pool <- data$y - fit$reality - mean(data$y - fit$reality)
seconds <- system.time(for (b in 1:count) calibrate(fit$reality + sample(pool, replace = TRUE)))
cat(seconds[["elapsed"]] / count, fit$theta, "\n")
