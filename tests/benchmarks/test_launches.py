from benchmarks.launches import BANDWIDTH, LAUNCH, count

PROGRAM = """
%write_row (table: f32[100,8], rows: f32[100,8], at: s32[]) -> f32[100,8] {
  %table = f32[100,8]{1,0} parameter(0)
  %rows = f32[100,8]{1,0} parameter(1)
  %at = s32[] parameter(2)
  %row = f32[1,8]{1,0} dynamic-slice(%rows, %at, %at), dynamic_slice_sizes={1,8}
  ROOT %new = f32[100,8]{1,0} dynamic-update-slice(%table, %row, %at, %at)
}

%body (state: f32[100,8]) -> f32[100,8] {
  %state = f32[100,8]{1,0} parameter(0)
  %zero = s32[] constant(0)
  ROOT %step = f32[100,8]{1,0} fusion(%state, %state, %zero), kind=kLoop, calls=%write_row
}

ENTRY %main (x: f32[100,8], big: f64[1000000000]) -> f32[100,8] {
  %x = f32[100,8]{1,0} parameter(0)
  %big = f64[1000000000]{0} parameter(1)
  %twin = f64[1000000000]{0} copy(%big)
  %scan = f32[100,8]{1,0} while(%x), body=%body, backend_config={"known_trip_count":{"n":"100"}}
  ROOT %loop = f32[100,8]{1,0} while(%scan), body=%body
}
"""


def test_a_program_of_known_counts():
    once, trips, _ = count(PROGRAM)
    assert trips == [(1, 32 + 32 + 4, LAUNCH)]
    assert once[:2] == (101, 16e9 + 100 * 68)
    assert abs(once.seconds - 16e9 / BANDWIDTH - 100 * LAUNCH) < 1e-12
