!> Entry points for the limited-memory matrix. See pairs.pyf.in, and LimitedMatrix for the arrays.
!>
!> `small` holds the five m-by-m products of the compact form, then two columns of products with
!> the gradient, two that the Cauchy point hands to the subspace step, and each pair's factor.
module bind_memory
  use, intrinsic :: iso_c_binding, only: c_int
  use tiling, only: wp, ip, byte
  use storage, only: pk
  use box, only: bounds
  use heap, only: min_heap
  use limited_memory, only: compact_form, columns_in_use
  use update_pass, only: gradient_path, step_taken, pair_sums, update_products
  use scaling, only: renew_diagonal
  use cauchy, only: find_cauchy_point, first_segment
  use subspace, only: minimize_on_subspace
  use direction_pass, only: form_direction, project_direction
  use bundle, only: aggregate, first_step
  implicit none (type, external)
  private
  public :: update_pairs, renew_pairs, cauchy_point_pairs, subspace_step_pairs, aggregate_pairs
  public :: bundle_step, form_over, next_slot

contains

  function form_over(pairs, h, small, active, order, theta, rank_one) result(form)
    real(pk), target, contiguous, intent(inout) :: pairs(:, :, :, :)
    real(wp), target, contiguous, intent(inout) :: h(:), small(:, :)
    integer(byte), target, contiguous, intent(inout) :: active(:)
    integer(ip), target, contiguous, intent(inout) :: order(:)
    real(wp), intent(in) :: theta
    integer(c_int), intent(in) :: rank_one
    type(compact_form) :: form
    integer :: m

    m = size(small, 1)
    form = compact_form(n=size(active, kind=ip), theta=theta, rank_one=rank_one /= 0, &
                        order=order, pairs=pairs, h=h, active=active, sy=small(:, :m), &
                        ss=small(:, m + 1:2 * m), yy_free=small(:, 2 * m + 1:3 * m), &
                        cross=small(:, 3 * m + 1:4 * m), ss_active=small(:, 4 * m + 1:5 * m))
  end function form_over

  !> Make the last of `order(:kept)` a slot for a new pair: the oldest's, if there are `limit`.
  !> In single precision the pair is multiplied by a power of two that brings s'y, which is about
  !> `curvature`, near 1. That leaves the BFGS matrix as it is.
  pure subroutine next_slot(count, limit, curvature, order, factors, kept)
    integer(ip), intent(in) :: count, limit
    real(wp), intent(in) :: curvature
    integer(ip), intent(inout) :: order(:)
    real(wp), intent(inout) :: factors(:)
    integer(ip), intent(out) :: kept
    integer(ip) :: oldest, j

    kept = merge(count + 1, count, count < limit)
    oldest = order(1)
    if (kept == count) then
      do j = 2, count
        order(j - 1) = order(j)
      end do
      order(count) = oldest
    end if
    factors(order(kept)) = 1
    if (pk /= wp .and. abs(curvature) <= huge(curvature)) then
      factors(order(kept)) = scale(1.0_wp, -exponent(curvature) / 2)
    end if
  end subroutine next_slot

  !> Store a pair, in place of the oldest if there are `limit`, and move to (x, g).
  !> A limit of 0 stores nothing. Without bounds, `times` is empty.
  subroutine update_pairs(n, m, rows, tiles, held, stored, ends, pairs, h, small, flags, order, &
                          times, box, threads, count, limit, curvature, with_older, old_x, old_g, &
                          new_x, new_g, x, g, descent, earliest, sy, ss, yy, yy_moved) bind(c)
    integer(ip), intent(in) :: n, m, rows, tiles, held, stored, ends, count, limit
    real(pk), target, intent(inout) :: pairs(rows, m, 2, tiles)
    real(wp), target, intent(inout) :: h(held), small(m, 5 * m + 5)
    integer(byte), target, intent(inout) :: flags(n, 2)
    integer(ip), target, intent(inout) :: order(m)
    real(wp), target, intent(inout) :: times(ends)
    real(wp), target, intent(in) :: box(stored, 2)
    integer(c_int), intent(in) :: threads, with_older
    real(wp), intent(in) :: curvature
    real(wp), target, intent(in) :: old_x(n), old_g(n), new_x(n), new_g(n), x(n), g(n)
    real(wp), intent(out) :: descent, earliest, sy, ss, yy, yy_moved
    type(compact_form) :: form
    type(gradient_path) :: path
    type(pair_sums) :: pair
    integer(ip) :: slot, kept

    slot = 0
    kept = count
    if (limit > 0) then
      call next_slot(count, limit, curvature, order, small(:, 5 * m + 5), kept)
      slot = order(kept)
    end if
    form = form_over(pairs, h, small, flags(:, 1), order(:kept), 1.0_wp, 0)
    path = gradient_path(x, g, times, flags(:, 2), small(:, 5 * m + 1:5 * m + 2))
    call update_products(form, bounds(box(:, 1), box(:, 2)), &
                         step_taken(slot, small(max(slot, 1_ip), 5 * m + 5), with_older /= 0, &
                                    old_x, old_g, new_x, new_g), threads, path, pair)
    descent = path%descent
    earliest = path%earliest
    sy = form%sy(max(slot, 1_ip), max(slot, 1_ip))
    ss = form%ss(max(slot, 1_ip), max(slot, 1_ip))
    yy = pair%yy
    yy_moved = pair%yy_moved
  end subroutine update_pairs

  subroutine renew_pairs(n, m, rows, tiles, sized, pairs, h, small, flags, order, sums, sizes, &
                         with_older, threads, count, fresh, decay, floor) bind(c)
    integer(ip), intent(in) :: n, m, rows, tiles, sized, count, fresh
    real(pk), target, intent(inout) :: pairs(rows, m, 2, tiles)
    real(wp), target, intent(inout) :: h(n), small(m, 5 * m + 5)
    integer(byte), target, intent(inout) :: flags(n, 2)
    integer(ip), target, intent(inout) :: order(m)
    real(wp), intent(inout) :: sums(n, 2)
    integer(c_int), intent(in) :: with_older, threads
    real(wp), intent(in) :: sizes(sized), decay, floor
    type(compact_form) :: form

    form = form_over(pairs, h, small, flags(:, 1), order(:count), 1.0_wp, 0)
    call renew_diagonal(form, fresh, decay, floor, sizes, with_older /= 0, threads, sums)
  end subroutine renew_pairs

  !> From the point of the last update. The time is -1 if the small system is singular.
  subroutine cauchy_point_pairs(n, m, rows, tiles, held, stored, pairs, h, small, flags, order, &
                                times, box, count, indices, keys, x, g, descent, earliest, theta, &
                                rank_one, time) bind(c)
    integer(ip), intent(in) :: n, m, rows, tiles, held, stored, count
    real(pk), target, intent(inout) :: pairs(rows, m, 2, tiles)
    real(wp), target, intent(inout) :: h(held), small(m, 5 * m + 5)
    integer(byte), target, intent(inout) :: flags(n, 2)
    integer(ip), target, intent(inout) :: order(m)
    real(wp), target, intent(inout) :: times(n), keys(n)
    integer(ip), target, intent(inout) :: indices(n)
    real(wp), target, intent(in) :: box(stored, 2), x(n), g(n)
    real(wp), intent(in) :: descent, earliest, theta
    integer(c_int), intent(in) :: rank_one
    real(wp), intent(out) :: time
    real(wp), allocatable :: right(:, :)
    type(compact_form) :: form
    type(gradient_path) :: path
    type(min_heap) :: queue
    logical :: regular

    form = form_over(pairs, h, small, flags(:, 1), order(:count), theta, rank_one)
    path = gradient_path(x, g, times, flags(:, 2), small(:, 5 * m + 1:5 * m + 2), descent, earliest)
    queue = min_heap(0, keys, indices)
    allocate (right(columns_in_use(form), 2))
    call find_cauchy_point(form, bounds(box(:, 1), box(:, 2)), path, queue, time, right, regular)
    small(:size(right, 1), 5 * m + 3:5 * m + 4) = right
    if (.not. regular) time = -1
  end subroutine cauchy_point_pairs

  !> From the Cauchy point, which has been found if the path is `bent`.
  !> With `project` the step ends inside the box. The slope is 0 if a small system is singular.
  subroutine subspace_step_pairs(n, m, rows, tiles, held, stored, ends, pairs, h, small, flags, &
                                 order, box, threads, count, indices, x, g, theta, bent, time, &
                                 rank_one, project, direction, slope) bind(c)
    integer(ip), intent(in) :: n, m, rows, tiles, held, stored, ends, count
    real(pk), target, intent(inout) :: pairs(rows, m, 2, tiles)
    real(wp), target, intent(inout) :: h(held), small(m, 5 * m + 5)
    integer(byte), target, intent(inout) :: flags(n, 2)
    integer(ip), target, intent(inout) :: order(m)
    integer(ip), intent(inout) :: indices(ends)
    real(wp), target, intent(in) :: box(stored, 2), x(n), g(n)
    integer(c_int), intent(in) :: threads, bent, rank_one, project
    real(wp), intent(in) :: theta, time
    real(wp), intent(out) :: direction(n), slope
    real(wp), allocatable :: right(:, :), solution(:, :)
    type(compact_form) :: form
    type(bounds) :: limits
    type(gradient_path) :: path
    logical :: regular

    slope = 0
    if (.not. time >= 0) return
    form = form_over(pairs, h, small, flags(:, 1), order(:count), theta, rank_one)
    limits = bounds(box(:, 1), box(:, 2))
    path = gradient_path(x=x, g=g, state=flags(:, 2), products=small(:, 5 * m + 1:5 * m + 2))
    allocate (right(columns_in_use(form), 2), solution(columns_in_use(form), 2))
    if (bent /= 0) then
      right = small(:size(right, 1), 5 * m + 3:5 * m + 4)
    else
      call first_segment(form, path, right)
    end if
    call minimize_on_subspace(form, path, project == 0, indices, right, solution, regular)
    if (.not. regular) return
    call form_direction(form, limits, path, solution, .false., threads, direction, slope)
    if (project /= 0) call project_direction(form, limits, path, time, direction, slope)
  end subroutine subspace_step_pairs

  !> LMBM's aggregation, in the metric and on the free set of the last direction.
  subroutine aggregate_pairs(n, m, rows, tiles, held, pairs, h, small, flags, order, count, theta, &
                             rank_one, first, second, third, localities, combined, locality, &
                             square) bind(c)
    integer(ip), intent(in) :: n, m, rows, tiles, held, count
    real(pk), target, intent(inout) :: pairs(rows, m, 2, tiles)
    real(wp), target, intent(inout) :: h(held), small(m, 5 * m + 5)
    integer(byte), target, intent(inout) :: flags(n, 2)
    integer(ip), target, intent(inout) :: order(m)
    integer(c_int), intent(in) :: rank_one
    real(wp), intent(in) :: theta, first(n), second(n), third(n), localities(3)
    real(wp), intent(out) :: combined(n), locality, square

    call aggregate(form_over(pairs, h, small, flags(:, 1), order(:count), theta, rank_one), &
                   first, second, third, localities, combined, locality, square)
  end subroutine aggregate_pairs

  subroutine bundle_step(count, slopes, localities, slope, after_null, step) bind(c)
    integer(ip), intent(in) :: count
    real(wp), intent(in) :: slopes(count), localities(count), slope
    integer(c_int), intent(in) :: after_null
    real(wp), intent(out) :: step

    step = first_step(slopes, localities, slope, after_null /= 0)
  end subroutine bundle_step

end module bind_memory
