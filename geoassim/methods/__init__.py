"""One file a method, with its settings and equations. Solvers and kernels lie beneath them."""

from geoassim.methods.base import Method
from geoassim.methods.ekf import EKF
from geoassim.methods.enkf import EnKF
from geoassim.methods.ensrf import EnSRF
from geoassim.methods.hybrid import Hybrid
from geoassim.methods.ienks import IEnKS
from geoassim.methods.kf import KF
from geoassim.methods.letkf import LETKF
from geoassim.methods.lpf import LPF
from geoassim.methods.oi import OI
from geoassim.methods.rhf import RHF
from geoassim.methods.ukf import UKF
from geoassim.methods.var3d import Var3D
from geoassim.methods.var4d import Var4D

METHODS: dict[str, type[Method]] = {
    method.__name__.lower(): method
    for method in (OI, Var3D, Var4D, KF, EKF, UKF, LETKF, EnSRF, EnKF, RHF, Hybrid, IEnKS, LPF)
}
