# Times TMB's Laplace value and gradient. benchmarks/laplace.py writes inputs.R and reads the lines that begin with "=".
library(TMB)
source("inputs.R")
dyn.load(dynlib("effects"))
say <- function(name, values) cat("=", name, sprintf("%.15g", values), "\n")

model <- MakeADFun(data, start, random = "u", DLL = "effects", silent = TRUE)
at <- function(i) c(model$fn(points[i, ]), model$gr(points[i, ]))
say("first", at(1))
say("seconds", replicate(5, system.time(for (i in seq_len(nrow(points))) at(i))[["elapsed"]]) / nrow(points))
