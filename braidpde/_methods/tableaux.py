"""The methods by name. The ESDIRK and IMEX coefficients are Kennedy and Carpenter's."""

from math import sqrt

from . import dop853
from .tableau import Tableau, padded

_GAMMA = 1 - sqrt(2) / 2
_R2 = sqrt(2)


def _esdirk(gamma: float, *rows: list[float]) -> list[list[float]]:
    """Complete rows whose first two entries are equal, as stage order 2 makes them."""
    return [[gamma, gamma], *([row[0], *row, gamma] for row in rows)]


def _twice_first(*weights: float) -> list[float]:
    return [weights[0], *weights]


# fmt: off
TABLEAUX = {
    # The estimate is the distance from the trapezoidal rule.
    "beuler": Tableau([[0, 1]], embedded=[1 / 2, 1 / 2], order=1, estimate_order=2),
    "sdirk2": Tableau(
        [[0, _GAMMA], [0, 1 - _GAMMA, _GAMMA]], embedded=[0, 1, 0], order=2, estimate_order=2
    ),
    # ESDIRK3(2)5L[2]SA
    "esdirk3": Tableau(
        _esdirk(
            9 / 40,
            [9 * (1 + _R2) / 80],
            [(22 + 15 * _R2) / (80 * (1 + _R2)), -7 / (40 * (1 + _R2))],
            [(2398 + 1205 * _R2) / (2835 * (4 + 3 * _R2)),
             -2374 * (1 + 2 * _R2) / (2835 * (5 + 3 * _R2)), 5827 / 7560],
        ),
        embedded=_twice_first(
            (5547709 * _R2 - 4800247) / 16519545, 11095418 * (1 - _R2) / 16519545,
            30698249 / 44052120, 49563 / 233080,
        ),
        order=3, estimate_order=3,
    ),
    # ESDIRK4(3I)6L[2]SA
    "esdirk4": Tableau(
        _esdirk(
            1 / 4,
            [-1356991263433 / 26208533697614],
            [-1778551891173 / 14697912885533, 7325038566068 / 12797657924939],
            [-24076725932807 / 39344244018142, 9344023789330 / 6876721947151,
             11302510524611 / 18374767399840],
            [657241292721 / 9909463049845, 1290772910128 / 5804808736437,
             1103522341516 / 2197678446715, -3 / 28],
        ),
        embedded=_twice_first(
            -71925161075 / 3900939759889, 2973346383745 / 8160025745289,
            3972464885073 / 7694851252693, -263368882881 / 4213126269514,
            3295468053953 / 15064441987965,
        ),
        caution=2,  # as published, it leaves a global error just above the tolerance
        order=4, estimate_order=4,
    ),
    # ESDIRK5(4)7L[2]SA2
    "esdirk5": Tableau(
        _esdirk(
            23 / 125,
            [791020047304 / 3561426431547],
            [-158159076358 / 11257294102345, -85517644447 / 5003708988389],
            [-1653327111580 / 4048416487981, 1514767744496 / 9099671765375,
             14283835447591 / 12247432691556],
            [-4540011970825 / 8418487046959, -1790937573418 / 7393406387169,
             10819093665085 / 7266595846747, 4109463131231 / 7386972500302],
            [-188593204321 / 4778616380481, 2809310203510 / 10304234040467,
             1021729336898 / 2364210264653, 870612361811 / 2470410392208,
             -1307970675534 / 8059683598661],
        ),
        embedded=_twice_first(
            -582099335757 / 7214068459310, 615023338567 / 3362626566945,
            3192122436311 / 6174152374399, 6156034052041 / 14430468657929,
            -1011318518279 / 9693750372484, 1914490192573 / 13754262428401,
        ),
        order=5, estimate_order=5,
    ),
    # Bogacki and Shampine
    "bs3": Tableau(
        [[1 / 2, 0], [0, 3 / 4, 0], [2 / 9, 1 / 3, 4 / 9, 0]],
        embedded=[7 / 24, 1 / 4, 1 / 3, 1 / 8], order=3, estimate_order=3,
    ),
    # Dormand and Prince
    "dopri5": Tableau(
        [[1 / 5, 0],
         [3 / 40, 9 / 40, 0],
         [44 / 45, -56 / 15, 32 / 9, 0],
         [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0],
         [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
         [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0]],
        embedded=[5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40],
        # Shampine (1986)
        dense_weights=[[-12715105075 / 11282082432, 0, 87487479700 / 32700410799,
                        -10690763975 / 1880347072, 701980252875 / 199316789632,
                        -1453857185 / 822651844, 69997945 / 29380423]],
        # The polynomial is off by about C x^2 (1 - x)^2 (x - 1/2), at most 0.009 C, and bends by
        # 2 C at each end. The embedded estimate has so little weight on the first stage that it can
        # be 170 times too small across a jump, and 7 times for output where f hardly depends on u.
        error_per_bend=0.0045,
        order=5, estimate_order=5,
    ),
    "dop853": Tableau(
        [[*row, *[0] * (i + 2 - len(row))] for i, row in enumerate(dop853.ROWS)],
        embedded=padded(dop853.ROWS[-1:], 13)[0] - padded(dop853.DIFFERENCES, 13)[0],
        lower_difference=dop853.DIFFERENCES[1],
        dense_weights=dop853.DENSE_WEIGHTS, dense_rows=dop853.DENSE_ROWS,
        order=8, estimate_order=8,
    ),
    # ARK4(3)6L[2]SA
    "ark4": Tableau(
        [[1 / 4, 1 / 4],
         [8611 / 62500, -1743 / 31250, 1 / 4],
         [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
         [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768,
          2285395 / 8070912, 1 / 4],
         [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4]],
        partner_rows=[
            [1 / 2],
            [13861 / 62500, 6889 / 62500],
            [-116923316275 / 2393684061468, -2731218467317 / 15368042101831,
             9408046702089 / 11113171139209],
            [-451086348788 / 2902428689909, -2682348792572 / 7519795681897,
             12662868775082 / 11960479115383, 3355817975965 / 11060851509271],
            [647845179188 / 3216320057751, 73281519250 / 8382639484533,
             552539513391 / 3454668386233, 3354512671639 / 8306763924573, 4040 / 17871]],
        embedded=[4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912,
                  -3700637 / 11593932, 61727 / 225920],
        order=4, estimate_order=4,
    ),
}
# fmt: on

# For coarse levels on which an explicit method is unstable. The orders are no lower.
IMPLICIT_TWIN = {"bs3": "esdirk3", "dopri5": "esdirk5", "dop853": "radau9", "ark4": "esdirk4"}
