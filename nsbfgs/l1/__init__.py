"""An L1 penalty, given or found in f, is taken apart into bounds, on which zeros are exact."""
