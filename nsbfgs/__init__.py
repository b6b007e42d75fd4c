from nsbfgs.methods.lbfgsbns import LBFGSBNS
def minimize(fun,x0,method=None,options=None,**k):
    return LBFGSBNS()(fun,x0,**k,**(options or {}))
