# Times TMB on the lobster model. benchmarks/lobster.py writes inputs.R and reads the lines that begin with "=".
began <- proc.time()[["elapsed"]]
library(TMB)
source("inputs.R")
dyn.load(dynlib("lobster"))
say <- function(name, values) cat("=", name, sprintf("%.15g", values), "\n")
seconds <- function(work, repeats = 5) replicate(repeats, system.time(work())[["elapsed"]])

model <- MakeADFun(data, start, DLL = "lobster", silent = TRUE)
minimise <- function(from) {
  nlminb(from, model$fn, model$gr, lower = lower, upper = upper, control = list(eval.max = 5000, iter.max = 5000))
}
with_errors <- function() {
  optimum <- minimise(model$par)
  list(optimum = optimum, report = sdreport(model, optimum$par))
}
first <- with_errors()
say("first", proc.time()[["elapsed"]] - began)
say("objective", first$optimum$objective)
say("iterations", first$optimum$iterations)
say("K", c(first$report$value[1], first$report$sd[1]))
say("start", c(model$fn(model$par), model$gr(model$par)))
say("gradient", seconds(function() for (i in 1:500) model$gr(model$par + i * 1e-9)) / 500)
say("fit", seconds(with_errors))
reached <- numeric(nrow(starts))
attempt <- function(from) tryCatch(suppressWarnings(minimise(from)$objective), error = function(e) NaN)
say("jitter", seconds(function() for (i in seq_along(reached)) reached[i] <<- attempt(starts[i, ]), 1))
say("reached", reached)
