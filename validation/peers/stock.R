# Rscript stock.R FOLDER: compiles FOLDER/model.cpp if need be, and times a fit to FOLDER/input.json.
suppressMessages(library(TMB))
setwd(commandArgs(trailingOnly = TRUE)[1])
input <- jsonlite::fromJSON("input.json")
compiling <- system.time(compile("model.cpp", flags = "-O2", framework = input$framework))[["elapsed"]]
dyn.load(dynlib("model"))

fit <- function() {
  model <- MakeADFun(input$data, input$start, random = c("log_n", "log_f"), DLL = "model", silent = TRUE)
  optimum <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 1000, eval.max = 2000))
  errors <- sdreport(model, getReportCovariance = FALSE)
  is_ssb <- names(errors$value) == "log_ssb"
  list(loglik = -optimum$objective, log_ssb = unname(errors$value[is_ssb]), log_ssb_se = errors$sd[is_ssb])
}
result <- fit()
result$seconds <- system.time(fit())[["elapsed"]]
result$compiling <- compiling
jsonlite::write_json(result, "output.json", auto_unbox = TRUE, digits = NA)
