# Rscript series.R FOLDER: compiles FOLDER/model.cpp if need be, and times fits to FOLDER/input.json.
suppressMessages(library(TMB))
setwd(commandArgs(trailingOnly = TRUE)[1])
input <- jsonlite::fromJSON("input.json")
compile("model.cpp", flags = "-O2")
dyn.load(dynlib("model"))

fit <- function() {
  model <- MakeADFun(input$data, input$start, random = "x", DLL = "model", silent = TRUE)
  optimum <- nlminb(model$par, model$fn, model$gr)
  errors <- sdreport(model)
  list(loglik = -optimum$objective, state_se = sqrt(errors$diag.cov.random))
}
result <- fit()
result$seconds <- median(replicate(5, {
  start <- Sys.time()
  fit()
  as.numeric(Sys.time() - start, units = "secs")
}))
jsonlite::write_json(result, "output.json", auto_unbox = TRUE, digits = NA)
