!> A whole iteration of L-BFGS-B in one call, for the usual case that the step t = 1 is plainly
!> good. It reads the pairs twice and no vector more often, and spares the calls from Python.
module unit_step
  use, intrinsic :: iso_c_binding, only: c_int
  use tiling, only: wp, ip, byte
  use storage, only: pk
  use box, only: bounds
  use heap, only: min_heap
  use limited_memory, only: compact_form, columns_in_use, s_part
  use update_pass, only: gradient_path, step_taken, pair_sums, update_products
  use cauchy, only: find_cauchy_point, first_segment
  use subspace, only: minimize_on_subspace
  use direction_pass, only: form_direction
  use bind_memory, only: form_over, next_slot
  implicit none (type, external)
  private
  public :: unit_step_pairs

  !> What became of the trial. See LimitedMatrix.unit_step.
  integer(c_int), parameter :: overflowed = 0, refused = 1, stuck = 2, taken = 3
  !> The Cauchy point is not sought if the first bound is this many gradient steps away.
  real(wp), parameter :: distant = 100

contains

  !> Store the pair of the trial, where f has changed by `rise`. The same pass shows whether it
  !> meets the strong Wolfe conditions, which c2 = 0 waives. If so, give the next trial.
  !> With `original`, theta and the active set are those of L-BFGS-B 3.0.
  subroutine unit_step_pairs(n, m, rows, tiles, held, stored, ends, pairs, h, small, flags, order, &
                             times, box, threads, indices, count, limit, x, g, trial, trial_g, &
                             rise, c1, c2, original, status, theta, ratio, length, predicted, &
                             curvature, next) bind(c)
    integer(ip), intent(in) :: n, m, rows, tiles, held, stored, ends, count, limit
    real(pk), target, intent(inout) :: pairs(rows, m, 2, tiles)
    real(wp), target, intent(inout) :: h(held), small(m, 5 * m + 5), times(ends)
    integer(byte), target, intent(inout) :: flags(n, 2)
    integer(ip), target, intent(inout) :: order(m), indices(ends)
    real(wp), target, intent(in) :: box(stored, 2), x(n), g(n), trial(n), trial_g(n)
    real(wp), intent(in) :: rise, c1, c2
    integer(c_int), intent(in) :: threads, original
    integer(c_int), intent(out) :: status
    real(wp), intent(out) :: theta, ratio, length, predicted, curvature
    real(wp), target, intent(out) :: next(n)
    type(compact_form) :: form
    type(bounds) :: limits
    type(gradient_path) :: path
    type(pair_sums) :: pair
    real(wp) :: factor, arriving, onward
    integer(ip) :: kept, slot

    call next_slot(count, limit, rise, order, small(:, 5 * m + 5), kept)
    slot = order(kept)
    factor = small(slot, 5 * m + 5)
    form = form_over(pairs, h, small, flags(:, 1), order(:kept), 1.0_wp, 0)
    limits = bounds(box(:, 1), box(:, 2))
    path = gradient_path(trial, trial_g, times, flags(:, 2), small(:, 5 * m + 1:5 * m + 2))
    call update_products(form, limits, step_taken(slot, factor, ends > 0, x, g, trial, trial_g), &
                         threads, path, pair)
    theta = merge(pair%yy, pair%yy_moved, original /= 0) / form%sy(slot, slot)
    ratio = sqrt(pair%yy / form%ss(slot, slot))
    length = sqrt(pair%squares) / factor
    predicted = pair%predicted / factor
    curvature = (form%sy(slot, slot) / factor) / factor
    arriving = predicted + curvature
    ! A variable that has come to rest on its bound no longer moves along the path.
    onward = merge(arriving, path%products(slot, s_part) / factor, original /= 0)

    status = overflowed
    if (.not. pair%yy + form%ss(slot, slot) <= huge(theta)) return
    status = refused
    if (c2 > 0) then
      if (.not. (rise < c1 * predicted .and. predicted < rise .and. rise < arriving)) return
      if (.not. (onward >= c2 * predicted .and. arriving <= -c2 * predicted)) return
    end if
    if (.not. (theta > 0 .and. max(theta, ratio) <= huge(theta))) return
    form%theta = theta
    status = merge(taken, stuck, finds_next(form, limits, path, original /= 0, threads, indices, &
                                            next))
  end subroutine unit_step_pairs

  !> The end of the next step. It is of no use unless the way there descends.
  logical function finds_next(form, limits, path, original, threads, indices, next)
    type(compact_form), intent(inout) :: form
    type(bounds), intent(in) :: limits
    type(gradient_path), intent(inout) :: path
    logical, intent(in) :: original
    integer, intent(in) :: threads
    integer(ip), target, contiguous, intent(inout) :: indices(:)
    real(wp), target, contiguous, intent(out) :: next(:)
    real(wp) :: right(columns_in_use(form), 2), solution(size(right, 1), 2), time, slope
    type(min_heap) :: queue

    finds_next = .true.
    if (path%earliest < merge(huge(time), distant / form%theta, original)) then
      queue = min_heap(0, next, indices)
      call find_cauchy_point(form, limits, path, queue, time, right, finds_next)
    else
      call first_segment(form, path, right)
    end if
    if (.not. finds_next) return
    call minimize_on_subspace(form, path, .not. original, indices, right, solution, finds_next)
    if (.not. finds_next) return
    call form_direction(form, limits, path, solution, .true., threads, next, slope)
    finds_next = slope < 0 .and. slope >= -huge(slope)
  end function finds_next

end module unit_step
