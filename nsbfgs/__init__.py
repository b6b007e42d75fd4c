from nsbfgs.methods import *
def minimize(fun,x0,method=None,options=None,**k):
    return solver_for(method)(fun,x0,**k,**(options or {}))
