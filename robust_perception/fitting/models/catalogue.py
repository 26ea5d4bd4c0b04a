"""The traits of each model."""

from robust_perception.fitting.models.camera_pose import AbsolutePoseTraits
from robust_perception.fitting.models.images import ImageTraits, PixelTraits
from robust_perception.fitting.models.panorama import PanoramaTraits
from robust_perception.fitting.models.planar_motion import PlanarMotionTraits
from robust_perception.fitting.models.points import LevelledTraits, MeshTraits, RigidTraits, SimilarityTraits
from robust_perception.fitting.models.sampled import LinearTraits
from robust_perception.fitting.models.shape import ShapeTraits
from robust_perception.fitting.models.two_views import FundamentalTraits, RelativePoseTraits
from robust_perception.fitting.traits import Traits
from robust_perception.problems.absolute_pose import AbsolutePose
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.homography import Homography
from robust_perception.problems.linear import Linear
from robust_perception.problems.mesh import Mesh
from robust_perception.problems.panorama import Panorama
from robust_perception.problems.planar_motion import PlanarMotion
from robust_perception.problems.point_matches import Levelled, Rigid
from robust_perception.problems.protocol import Problem
from robust_perception.problems.relative_pose import RelativePose
from robust_perception.problems.shape import Shape
from robust_perception.problems.similarity import SimilarityTransform
from robust_perception.problems.triangulation import Triangulation

_DECLARED: dict[type, Traits] = {
    Rigid: RigidTraits(),
    Levelled: LevelledTraits(),
    SimilarityTransform: SimilarityTraits(),
    Mesh: MeshTraits(),
    Shape: ShapeTraits(),
    AbsolutePose: AbsolutePoseTraits(),
    Homography: ImageTraits(),
    Fundamental: FundamentalTraits(),
    RelativePose: RelativePoseTraits(),
    PlanarMotion: PlanarMotionTraits(),
    Panorama: PanoramaTraits(),
    Linear: LinearTraits(),
    Triangulation: PixelTraits(),
    object: Traits(),
}


def traits_of(problem: Problem) -> Traits:
    return next(_DECLARED[kind] for kind in type(problem).__mro__ if kind in _DECLARED)
