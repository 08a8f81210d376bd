"""ADAPT (Gavaris 1988): a VPA that is tuned by weighted least squares. `fit` has the method itself."""
