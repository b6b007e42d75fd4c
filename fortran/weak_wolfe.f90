!> The weak-Wolfe line search (Lewis and Overton, Algorithm 4.6) on the bent path P(x + t d).
!> The caller evaluates f: `place_trial` gives the point and `judge_trial` the next step.
module weak_wolfe
  use tiling, only: wp, ip, span, max_chunks, tile_span, chunk_count, chunk_tiles
  use box, only: bounds, window
  implicit none (type, external)
  private
  public :: path_sums, place_trial, measure_trial, judge_trial, next_step

  integer, parameter, public :: accepted = 0, too_short = 1, too_long = 2, unresolved = 3

  !> With s the step taken and y the change of gradient.
  type :: path_sums
    real(wp) :: predicted = 0  ! g's, the first-order change of f
    real(wp) :: curvature = 0  ! y's
    real(wp) :: slope = 0      ! the derivative along the path at the trial point
    real(wp) :: squares = 0    ! s's
  end type path_sums

contains

  !> trial = P(x + step direction), and the largest change of a variable.
  subroutine place_trial(x, direction, step, limits, threads, trial, change)
    real(wp), contiguous, intent(in) :: x(:), direction(:)
    real(wp), intent(in) :: step
    type(bounds), intent(in) :: limits
    integer, intent(in) :: threads
    real(wp), contiguous, intent(out) :: trial(:)
    real(wp), intent(out) :: change
    real(wp) :: changes(max_chunks)
    integer(ip) :: chunk, chunks

    chunks = chunk_count(size(x, kind=ip))
    if (threads == 1) then
      do chunk = 1, chunks
        call place_chunk(x, direction, step, limits, chunk, trial, changes(chunk))
      end do
    else
      !$omp parallel do num_threads(threads)
      do chunk = 1, chunks
        call place_chunk(x, direction, step, limits, chunk, trial, changes(chunk))
      end do
    end if
    change = maxval(changes(:chunks))
  end subroutine place_trial

  pure subroutine place_chunk(x, direction, step, limits, chunk, trial, change)
    real(wp), contiguous, intent(in) :: x(:), direction(:)
    real(wp), value :: step
    type(bounds), intent(in) :: limits
    integer(ip), intent(in) :: chunk
    real(wp), contiguous, intent(inout) :: trial(:)
    real(wp), intent(out) :: change
    type(span) :: tiles, rows, stored
    integer(ip) :: tile, i

    change = 0
    tiles = chunk_tiles(size(x, kind=ip), chunk)
    do tile = tiles%first, tiles%last
      rows = tile_span(size(x, kind=ip), tile)
      stored = window(limits, rows)
      associate (lower => limits%lower, upper => limits%upper, shift => stored%last - rows%last)
        !$omp simd reduction(max:change)
        do i = rows%first, rows%last
          trial(i) = min(max(x(i) + step * direction(i), lower(i + shift)), upper(i + shift))
          change = max(change, abs(trial(i) - x(i)))
        end do
      end associate
    end do
  end subroutine place_chunk

  function measure_trial(x, g, trial, trial_g, direction, limits, threads) result(total)
    real(wp), contiguous, intent(in) :: x(:), g(:), trial(:), trial_g(:), direction(:)
    type(bounds), intent(in) :: limits
    integer, intent(in) :: threads
    type(path_sums) :: total, parts(max_chunks)
    integer(ip) :: chunk, chunks

    chunks = chunk_count(size(x, kind=ip))
    if (threads == 1) then
      do chunk = 1, chunks
        parts(chunk) = measure_chunk(x, g, trial, trial_g, direction, limits, chunk)
      end do
    else
      !$omp parallel do num_threads(threads)
      do chunk = 1, chunks
        parts(chunk) = measure_chunk(x, g, trial, trial_g, direction, limits, chunk)
      end do
    end if
    total = path_sums(sum(parts(:chunks)%predicted), sum(parts(:chunks)%curvature), &
                      sum(parts(:chunks)%slope), sum(parts(:chunks)%squares))
  end function measure_trial

  pure type(path_sums) function measure_chunk(x, g, trial, trial_g, direction, limits, chunk)
    real(wp), contiguous, intent(in) :: x(:), g(:), trial(:), trial_g(:), direction(:)
    type(bounds), intent(in) :: limits
    integer(ip), intent(in) :: chunk
    real(wp) :: s, room, along, predicted, curvature, slope, squares
    type(span) :: tiles, rows, stored
    integer(ip) :: tile, i

    predicted = 0
    curvature = 0
    slope = 0
    squares = 0
    tiles = chunk_tiles(size(x, kind=ip), chunk)
    do tile = tiles%first, tiles%last
      rows = tile_span(size(x, kind=ip), tile)
      stored = window(limits, rows)
      associate (lower => limits%lower, upper => limits%upper, shift => stored%last - rows%last)
        do i = rows%first, rows%last
          s = trial(i) - x(i)
          predicted = predicted + g(i) * s
          curvature = curvature + (trial_g(i) - g(i)) * s
          squares = squares + s * s
          ! A variable that has met its bound no longer moves along the path.
          room = min(trial(i) - lower(i + shift), upper(i + shift) - trial(i))
          along = trial_g(i) * direction(i)
          slope = slope + merge(along, 0.0_wp, room > 0)
        end do
      end associate
    end do
    measure_chunk = path_sums(predicted, curvature, slope, squares)
  end function measure_chunk

  !> Conditions (4.2) and (4.3), with the mean slope g's / t in place of g'd.
  pure integer function judge_trial(f, trial_f, step, sums, c1, c2) result(verdict)
    real(wp), intent(in) :: f, trial_f, step, c1, c2
    type(path_sums), intent(in) :: sums
    logical :: visible, armijo

    ! A decrease below the rounding of f cannot be demanded, and no shorter step would show it.
    visible = abs(sums%predicted) > epsilon(f) * abs(f)
    armijo = trial_f - f < c1 * min(sums%predicted, 0.0_wp) .or. (trial_f <= f .and. .not. visible)
    if (.not. armijo) then
      verdict = merge(too_long, unresolved, visible)
    else if (step * sums%slope < c2 * min(sums%predicted, 0.0_wp)) then
      verdict = too_short
    else
      verdict = accepted
    end if
  end function judge_trial

  !> Double until the step is bracketed, then bisect. Outside [1 / reach, reach] the direction
  !> has the wrong scale, so the factor grows, and a wide bracket is bisected in the exponent.
  pure real(wp) function next_step(short, long, reach) result(step)
    real(wp), intent(in) :: short, long, reach
    real(wp), parameter :: largest_factor = 2.0_wp**24

    if (long > huge(long)) then
      step = short * min(max(2.0_wp, short / reach), largest_factor)
    else if (short <= 0) then
      step = long / min(max(2.0_wp, 1 / (long * reach)), largest_factor)
    else if (long > 4 * short) then
      step = sqrt(short) * sqrt(long)
    else
      step = (short + long) / 2
    end if
  end function next_step

end module weak_wolfe
