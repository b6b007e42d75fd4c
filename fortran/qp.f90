!> The quadratic program of a bundle step, or of a step under constraints:
!>
!>     minimize   v + sum(d**2 / h) / (2 t) + the penalties of the rows,   lower <= d <= upper,
!>     where      v = the largest a'd - e over the planes.
!>
!> A row with the residual r = a'd - e has the penalty max(least r, most r). So the limits (0, inf)
!> make it an inequality, (-inf, inf) an equation, and finite ones make it elastic.
!>
!> It is solved in its dual, for a weight on each row within its limits; those of the planes sum
!> to 1. With w the weighted sum of the rows, d = clip(-t h w), and the dual's gradient is -r. The
!> dual is convex and piecewise quadratic. Each step is Newton's on an active set, with a line
!> search. Both use the rows themselves, so rounding in the factor costs only further steps.
module qp
  use tiling, only: wp, ip
  use kernels, only: inner_product, column_products, add_columns
  use triangular, only: solve_transposed, solve_upper
  use active_set, only: release
  use qp_factor, only: program_rows, dual_factor, adopt_weights, enter, follow_free_set
  implicit none (type, external)
  private
  public :: step_limits, solve, combine

  integer, parameter :: solved = 0, infeasible = 1, unfinished = 2, paused = 3
  !> A residual of this fraction of its terms is put down to rounding.
  real(wp), parameter :: rounding = 1.0e-13_wp
  !> One that is this many times as large is real, even after dependent rows have magnified it.
  real(wp), parameter :: beyond_rounding = 1.0e5_wp
  !> d is updated beside the weights, so Newton's steps take its error far below theirs. The planes
  !> ask for this fraction: with a large t, all of it would hide the last digits of a minimum.
  real(wp), parameter :: refined = 1.0e-5_wp
  !> The dual is level along a step if its slope changes by less than this fraction.
  real(wp), parameter :: level = 1.0e-3_wp
  !> Newton steps on one piece of the dual, after which only rounding can be left.
  integer, parameter :: most_refinements = 3
  !> The trials of a line search, and the fraction of the first slope at which it ends.
  integer, parameter :: most_trials = 150
  real(wp), parameter :: flat = 1.0e-9_wp

  type :: step_limits
    real(wp), pointer, contiguous :: lower(:) => null(), upper(:) => null()
    real(wp) :: t
  end type step_limits

contains

  !> `weights` must be feasible. They stay so, and the dual only decreases, whatever the status.
  !> Residuals of up to `accuracy` times |v| are left in the planes. If the factor has no room for
  !> the active rows, the solve is unfinished. A paused one goes on when it is called again.
  subroutine solve(rows, box, accuracy, most_iterations, weights, factor, d, status, iteration)
    type(program_rows), intent(inout) :: rows
    type(step_limits), intent(in) :: box
    real(wp), intent(in) :: accuracy
    integer(ip), intent(in) :: most_iterations
    real(wp), contiguous, intent(inout) :: weights(:)
    type(dual_factor), intent(inout) :: factor
    real(wp), contiguous, intent(out) :: d(:)
    integer, intent(out) :: status
    integer(ip), intent(out) :: iteration
    real(wp), allocatable :: unclipped(:)
    real(wp), dimension(size(weights)) :: residuals, allowed
    logical :: is_barred(size(weights)), is_listed(size(weights)), has_changed, is_endless, is_off
    real(wp) :: length
    integer(ip) :: entering, leaving
    integer :: refinements

    call combine(rows%a, weights, d)
    allocate (unclipped, source=-box%t * rows%h * d)
    d = min(max(unclipped, box%lower), box%upper)
    status = unfinished
    iteration = 0
    if (count(rows%least < weights .and. weights < rows%most) > size(factor%set%members)) return
    call adopt_weights(rows, weights, factor)
    is_barred = .false.
    is_listed = .false.
    refinements = 0
    do iteration = 1, most_iterations
      d = min(max(unclipped, box%lower), box%upper)
      call follow_free_set(rows, box%lower < unclipped .and. unclipped < box%upper, factor, &
                           has_changed)
      if (has_changed) refinements = 0
      call measure(rows, d, box%t, weights, accuracy, factor, residuals, allowed)
      entering = 0
      associate (set => factor%set%members(:factor%set%count))
        is_off = any(abs(residuals(set)) > beyond_rounding * allowed(set))
        if (refinements >= most_refinements .or. all(abs(residuals(set)) <= allowed(set))) then
          ! Most rows stay far from violated, so all are priced only when the listed ones hold.
          call price(rows, d, weights, is_barred, factor, residuals, allowed, is_listed, entering)
          if (entering == 0) then
            is_listed = .true.
            call price(rows, d, weights, is_barred, factor, residuals, allowed, is_listed, entering)
          end if
          if (entering == 0 .and. .not. is_off) status = solved
          if (entering == 0) return
        end if
      end associate
      if (entering > 0 .and. factor%set%count == size(factor%set%members)) return
      if (entering > 0) call enter(rows, entering, factor)
      call newton_step(rows, box, residuals, factor, weights, unclipped, length, leaving, &
                       is_endless)
      ! After a whole step, what is still off cannot be put right.
      if (is_endless .and. is_off .and. refinements > 0) status = infeasible
      if (status == infeasible) return
      refinements = merge(0, refinements + 1, leaving > 0 .or. entering > 0)
      ! Only rounding lets a row enter for nothing, and it would then do so for ever.
      if (entering > 0 .and. length > 0) is_barred = .false.
      if (entering > 0) is_barred(entering) = .not. length > 0
    end do
    status = paused
    d = min(max(unclipped, box%lower), box%upper)
  end subroutine solve

  !> The residuals of the active rows, those of the planes less v; for the others, only -e less v.
  !> And how far from zero each may be.
  subroutine measure(rows, d, t, weights, accuracy, factor, residuals, allowed)
    type(program_rows), intent(in) :: rows
    real(wp), contiguous, intent(in) :: d(:), weights(:)
    real(wp), intent(in) :: t, accuracy
    type(dual_factor), intent(in) :: factor
    real(wp), contiguous, intent(out) :: residuals(:), allowed(:)
    logical :: is_active(size(weights))
    real(wp) :: v, blur

    residuals = -rows%offsets
    is_active = .false.
    associate (set => factor%set%members(:factor%set%count))
      is_active(set) = .true.
      residuals(set) = residuals(set) + column_products(rows%a, set, d)
    end associate
    v = sum(weights * residuals, mask=rows%is_plane /= 0 .and. weights > 0)
    residuals = residuals - v * rows%is_plane
    ! The error of d. Each weight is known only to a rounding of the planes' sum.
    blur = sqrt(max(maxval(rows%sizes, mask=rows%is_plane /= 0 .and. is_active), factor%shift))
    allowed = epsilon(t) * t * blur * merge(refined, 1.0_wp, rows%is_plane /= 0)
    allowed = (allowed + rounding * sqrt(sum(d**2 / rows%h))) * sqrt(rows%sizes)
    allowed = allowed + rounding * abs(rows%offsets)
    allowed = allowed + rows%is_plane * (accuracy * abs(v) + sum(weights * allowed * rows%is_plane))
  end subroutine measure

  !> Find the listed row outside the active set whose weight has most cause to move, or 0.
  !> It completes that row's residual, and leaves only the violated rows on the list.
  subroutine price(rows, d, weights, is_barred, factor, residuals, allowed, is_listed, worst)
    type(program_rows), intent(in) :: rows
    real(wp), contiguous, intent(in) :: d(:), weights(:), allowed(:)
    logical, intent(in) :: is_barred(:)
    type(dual_factor), intent(in) :: factor
    real(wp), contiguous, intent(inout) :: residuals(:)
    logical, intent(inout) :: is_listed(:)
    integer(ip), intent(out) :: worst
    real(wp) :: r, distance, furthest
    integer(ip), allocatable :: listed(:)
    real(wp), allocatable :: products(:)
    integer(ip) :: j, k

    is_listed = is_listed .and. .not. is_barred
    is_listed(factor%set%members(:factor%set%count)) = .false.
    worst = 0
    furthest = 0
    allocate (listed, source=places_of(is_listed))
    allocate (products, source=column_products(rows%a, listed, d))
    do k = 1, size(listed, kind=ip)
      j = listed(k)
      r = residuals(j) + products(k)
      is_listed(j) = abs(r) > allowed(j) .and. &
                     merge(weights(j) < rows%most(j), weights(j) > rows%least(j), r > 0)
      if (.not. is_listed(j)) cycle
      residuals(j) = r
      distance = abs(r) / sqrt(rows%sizes(j) + tiny(distance))
      if (distance > furthest) worst = j
      furthest = max(furthest, distance)
    end do
  end subroutine price

  !> Move the active weights to the least dual within Newton's step; beyond it, rounding in
  !> dependent rows would be taken for a slope. A row whose weight reaches a limit leaves the set.
  !> The step is endless if the dual is level along it.
  subroutine newton_step(rows, box, residuals, factor, weights, unclipped, length, leaving, &
                         is_endless)
    type(program_rows), intent(in) :: rows
    type(step_limits), intent(in) :: box
    real(wp), contiguous, intent(in) :: residuals(:)
    type(dual_factor), intent(inout) :: factor
    real(wp), contiguous, intent(inout) :: weights(:), unclipped(:)
    real(wp), intent(out) :: length
    integer(ip), intent(out) :: leaving
    logical, intent(out) :: is_endless
    real(wp), dimension(factor%set%count) :: p, along_sum, limits, room
    real(wp), allocatable :: q(:)
    real(wp) :: slope, last_slope, longest
    integer(ip) :: k

    associate (set => factor%set%members(:factor%set%count))
      p = residuals(set) / box%t
      along_sum = rows%is_plane(set)
      call solve_transposed(factor%set%r, p)
      call solve_transposed(factor%set%r, along_sum)
      p = p - along_sum * (inner_product(along_sum, p) / inner_product(along_sum, along_sum))
      call solve_upper(factor%set%r, p)
      k = maxloc(weights(set), 1, mask=rows%is_plane(set) /= 0, kind=ip)
      p(k) = p(k) - sum(rows%is_plane(set) * p)  ! so that not even rounding changes their sum
      slope = -sum(p * residuals(set))
      length = 0
      leaving = 0
      is_endless = .false.
      if (.not. slope < 0) return

      allocate (q(size(unclipped)), source=0.0_wp)
      call add_columns(rows%a, set, p, q)
      limits = merge(rows%most(set), rows%least(set), p > 0)
      room = huge(room)
      where (abs(p) > 0) room = min((limits - weights(set)) / p, room)
      longest = minval(room)
      length = min(longest, 1.0_wp)
      call search_line(box, rows%h, unclipped, q, slope, length, last_slope)
      is_endless = length >= 1 .and. last_slope < (1 - level) * slope
      unclipped = unclipped - length * box%t * rows%h * q
      weights(set) = min(max(weights(set) + length * p, rows%least(set)), rows%most(set))
      if (length < longest) return
      leaving = minloc(room, 1, kind=ip)
      weights(set(leaving)) = limits(leaving)
    end associate
    call release(factor%set, leaving)
  end subroutine newton_step

  !> Shorten the step to the root of the dual's slope, which is piecewise linear as w moves along q.
  subroutine search_line(box, h, unclipped, q, first_slope, length, slope)
    type(step_limits), intent(in) :: box
    real(wp), contiguous, intent(in) :: h(:), unclipped(:), q(:)
    real(wp), intent(in) :: first_slope
    real(wp), intent(inout) :: length
    real(wp), intent(out) :: slope
    real(wp) :: short, long, curvature, rate, moved, from, to
    logical :: descends
    integer(ip) :: i
    integer :: trial

    short = 0
    long = length
    do trial = 1, most_trials
      slope = first_slope
      curvature = 0
      do i = 1, size(q, kind=ip)
        rate = box%t * h(i) * q(i)
        moved = unclipped(i) - length * rate
        from = min(max(unclipped(i), box%lower(i)), box%upper(i))
        to = min(max(moved, box%lower(i)), box%upper(i))
        ! Between the bounds, to - from would lose a short move to rounding.
        slope = slope + q(i) * merge(length * rate, from - to, &
                                     abs(to - moved) + abs(from - unclipped(i)) <= 0)
        if (box%lower(i) < moved .and. moved < box%upper(i)) curvature = curvature + rate * q(i)
      end do
      descends = slope < flat * first_slope
      if (descends .and. trial == 1) return
      ! Of a level stretch the nearest point is wanted, since weights further on only cancel.
      if (abs(slope) <= -flat * first_slope .and. curvature > 0) return
      if (descends) short = length
      if (.not. descends) long = length
      if (long - short <= epsilon(long) * long) return
      length = length - slope / max(curvature, tiny(slope))
      if (.not. (short < length .and. length < long)) length = (short + long) / 2
    end do
    length = short
  end subroutine search_line

  !> The weighted sum of the columns. Most weights are 0.
  pure subroutine combine(a, weights, total)
    real(wp), contiguous, intent(in) :: a(:, :), weights(:)
    real(wp), contiguous, intent(out) :: total(:)

    total = 0
    call add_columns(a, places_of(abs(weights) > 0), pack(weights, abs(weights) > 0), total)
  end subroutine combine

  pure function places_of(mask) result(places)
    logical, intent(in) :: mask(:)
    integer(ip), allocatable :: places(:)
    integer(ip) :: j

    places = pack([(j, j=1, size(mask, kind=ip))], mask)
  end function places_of

end module qp
