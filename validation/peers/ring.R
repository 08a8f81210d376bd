# Rscript ring.R FOLDER: compiles FOLDER/model.cpp if need be, and times likelihoods of FOLDER/input.json.
suppressMessages(library(TMB))
setwd(commandArgs(trailingOnly = TRUE)[1])
input <- jsonlite::fromJSON("input.json")
compile("model.cpp", flags = "-O2")
dyn.load(dynlib("model"))

seconds <- function(work) {
  start <- Sys.time()
  work()
  as.numeric(Sys.time() - start, units = "secs")
}
result <- list()
result$first <- seconds(function() {
  # Every search for the states begins at zero, as ours does.
  model <<- MakeADFun(input$data, input$start, random = "x", DLL = "model", silent = TRUE,
                      random.start = expression(rep(0, length(random))))
  result$loglik <<- -as.numeric(model$fn(model$par))
})
result$seconds <- median(replicate(3, seconds(function() model$fn(model$par))))
jsonlite::write_json(result, "output.json", auto_unbox = TRUE, digits = NA)
