!> The passes of a line search on the bent path P(x + t d). The caller evaluates f in between.
module search_path
  use tiling, only: wp, ip, span, max_chunks, tile_span, chunk_count, chunk_tiles, window
  use box, only: bounds
  implicit none (type, external)
  private
  public :: path_sums, place_trial, measure_trial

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
    if (chunks == 1) then
      call place_chunk(x, direction, step, limits, 1_ip, trial, changes(1))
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
      stored = window(limits%lower, rows)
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
    if (chunks == 1) then
      parts(1) = measure_chunk(x, g, trial, trial_g, direction, limits, 1_ip)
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
      stored = window(limits%lower, rows)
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

end module search_path
