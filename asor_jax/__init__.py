from .model import Model
from .smoother import smooth
from .metrics import rmse, nees
from .outliers.asor import ASOR
from .outliers.sor import SOR
from .outliers.ror import ROR
from .outliers.gaussian import Gaussian
from .outliers.huber import Huber
from .outliers.student_t import StudentT
from .outliers.adaptive import Adaptive
from . import models
from .posterior import Posterior
