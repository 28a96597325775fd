import os
from types import SimpleNamespace

K = SimpleNamespace(verbose=0, grow=4, budget=1.0, widen=1.5, late=0.2, jitter=0.1, blur=0.1, farw=3.4, lin=1e-2, maxlin=3e-4, marq=5e-7, ppw=4, least=2048, nodes=8, width=28, nd=20, huber=3, sizew=3.0, floor=1e-8, layer=20.0, active=1, keep=0.5, refresh=5, slow=4, slack=1.03, anneal=0.25, down=0.4, keepg=0.7, left=0.3, stall=0.8, stalls=2, kappa=20, crowd=0.3, bw=1.1, follow=0.25, coarse=32, smooth=7, q=5, even=0.1, share=1.5, kappal=0, moving=0.01, afford=20, kappad=0, stay=1)
for item in os.environ.get("K", "").split():
    k, v = item.split("="); assert hasattr(K, k), k; setattr(K, k, eval(v))
