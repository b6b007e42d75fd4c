!> A step of the momentum method, in one pass over its vectors. With q = unit g,
!>
!>     u <- beta u + q,             v <- beta**2 v + q**2,
!>     x <- P(x - step sigma**2 (u + q) / sqrt(sigma**2 v + floor)).
!>
!> The same pass adds x to the mean of its window, and g to the slope of the cut.
module momentum
  use tiling, only: wp, ip, span, max_chunks, tile_span, chunk_count, chunk_tiles, window
  use kernels, only: add_multiple, euclidean_norm
  use box, only: bounds
  implicit none (type, external)
  private
  public :: step_rule, step_sums, take_step, measure_drift

  !> The columns of the method's array: u, v, sigma, the mean of x, and the mean of g.
  integer, parameter :: velocity = 1, squares = 2, sigma = 3, mean = 4, slope = 5

  type :: step_rule
    real(wp) :: unit, beta, step, floor, mean_weight, cut_weight
  end type step_rule

  type :: step_sums
    real(wp) :: level = 0      ! the sum of sigma**2 v
    real(wp) :: gx = 0         ! g'x, for the cut's constant term
    real(wp) :: predicted = 0  ! g's, where s is the step taken
    real(wp) :: squares = 0    ! s's
  end type step_sums

contains

  function take_step(rule, x, g, limits, threads, vectors, next) result(total)
    type(step_rule), intent(in) :: rule
    real(wp), contiguous, intent(in) :: x(:), g(:)
    type(bounds), intent(in) :: limits
    integer, intent(in) :: threads
    real(wp), contiguous, intent(inout) :: vectors(:, :)
    real(wp), contiguous, intent(out) :: next(:)
    type(step_sums) :: total, parts(max_chunks)
    integer(ip) :: chunk, chunks

    chunks = chunk_count(size(x, kind=ip))
    if (chunks == 1) then
      call step_chunk(rule, x, g, limits, 1_ip, vectors, next, parts(1))
    else
      !$omp parallel do num_threads(threads)
      do chunk = 1, chunks
        call step_chunk(rule, x, g, limits, chunk, vectors, next, parts(chunk))
      end do
    end if
    total = step_sums(sum(parts(:chunks)%level), sum(parts(:chunks)%gx), &
                      sum(parts(:chunks)%predicted), sum(parts(:chunks)%squares))
  end function take_step

  pure subroutine step_chunk(rule, x, g, limits, chunk, vectors, next, part)
    type(step_rule), intent(in) :: rule
    real(wp), contiguous, intent(in) :: x(:), g(:)
    type(bounds), intent(in) :: limits
    integer(ip), intent(in) :: chunk
    real(wp), contiguous, intent(inout) :: vectors(:, :), next(:)
    type(step_sums), intent(out) :: part
    type(span) :: tiles, rows, stored
    integer(ip) :: tile, i, j

    tiles = chunk_tiles(size(x, kind=ip), chunk)
    do tile = tiles%first, tiles%last
      rows = tile_span(size(x, kind=ip), tile)
      stored = window(limits%lower, rows)
      i = rows%first
      j = rows%last
      call step_tile(j - i + 1, rule, x(i:j), g(i:j), limits%lower(stored%first:stored%last), &
                     limits%upper(stored%first:stored%last), vectors(i:j, sigma), &
                     vectors(i:j, velocity), vectors(i:j, squares), vectors(i:j, mean), &
                     next(i:j), part)
      if (rule%cut_weight > 0) call add_multiple(rule%cut_weight, g(i:j), vectors(i:j, slope))
    end do
  end subroutine step_chunk

  pure subroutine step_tile(length, rule, x, g, lower, upper, sizes, u, v, mean_x, next, part)
    integer(ip), intent(in) :: length
    type(step_rule), value :: rule
    real(wp), intent(in) :: x(length), g(length), lower(length), upper(length), sizes(length)
    real(wp), intent(inout) :: u(length), v(length), mean_x(length)
    real(wp), intent(out) :: next(length)
    type(step_sums), intent(inout) :: part
    real(wp) :: q, scaled, s, level, gx, predicted, ss
    integer(ip) :: i

    level = 0
    gx = 0
    predicted = 0
    ss = 0
    !$omp simd reduction(+:level, gx, predicted, ss)
    do i = 1, length
      q = rule%unit * g(i)
      u(i) = rule%beta * u(i) + q
      v(i) = rule%beta**2 * v(i) + q * q
      scaled = sizes(i)**2 * v(i)
      s = rule%step * ((sizes(i)**2 * (u(i) + q)) / sqrt(scaled + rule%floor))
      next(i) = min(max(x(i) - s, lower(i)), upper(i))
      s = next(i) - x(i)
      mean_x(i) = mean_x(i) + rule%mean_weight * x(i)
      level = level + scaled
      gx = gx + g(i) * x(i)
      predicted = predicted + g(i) * s
      ss = ss + s * s
    end do
    part = step_sums(part%level + level, part%gx + gx, part%predicted + predicted, &
                     part%squares + ss)
  end subroutine step_tile

  !> The `move` from one window's mean to the next, in the metric of the steps, and its cosine with
  !> the last move. The cosine is NaN if either move is 0, or they are too unlike in length.
  !> At this `rate` the sizes adapt to the two. `last_move` is used up.
  pure subroutine measure_drift(mean_x, last_mean, floor, rate, vectors, last_move, move, cosine)
    real(wp), contiguous, intent(in) :: mean_x(:), last_mean(:)
    real(wp), intent(in) :: floor, rate
    real(wp), contiguous, intent(inout) :: vectors(:, :), last_move(:)
    real(wp), contiguous, intent(out) :: move(:)
    real(wp), intent(out) :: cosine
    real(wp) :: unit, now, before, along, square, total, movers
    integer(ip) :: i

    unit = 1 / euclidean_norm(last_move)
    along = 0
    square = 0
    total = 0
    movers = 0
    associate (sizes => vectors(:, sigma), v => vectors(:, squares), agreement => last_move)
      !$omp simd reduction(+:along, square, total, movers)
      do i = 1, size(move, kind=ip)
        move(i) = (mean_x(i) - last_mean(i)) * sqrt(sqrt(sizes(i)**2 * v(i) + floor)) / sizes(i)
        now = unit * move(i)
        before = unit * last_move(i)
        agreement(i) = 2 * now * before / (now**2 + before**2 + tiny(now))
        along = along + now * before
        square = square + now**2
        total = total + agreement(i)
        movers = movers + merge(1.0_wp, 0.0_wp, abs(now) > 0)
      end do
      cosine = along / sqrt(square)
      if (rate > 0 .and. abs(cosine) < 2) call adapt(move, agreement, total / movers, rate, sizes)
    end associate
  end subroutine measure_drift

  !> A variable whose mean has moved the same way twice is larger than it was taken for.
  pure subroutine adapt(move, agreement, usual, rate, sizes)
    real(wp), contiguous, intent(in) :: move(:), agreement(:)
    real(wp), intent(in) :: usual, rate
    real(wp), contiguous, intent(inout) :: sizes(:)
    real(wp) :: z
    integer(ip) :: i

    do i = 1, size(sizes, kind=ip)
      z = rate * (agreement(i) - usual)
      z = merge(z, 0.0_wp, abs(move(i)) > 0)
      sizes(i) = sizes(i) * ((12 + z * (z + 6)) / (12 + z * (z - 6)))  ! exp(z), after Pade
    end do
  end subroutine adapt

end module momentum
