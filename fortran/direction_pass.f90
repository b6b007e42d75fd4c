!> The second of an iteration's two passes over the pairs. From the coefficients (a, b) of the
!> subspace step, it forms the direction d_F = inverse(theta W) (Y a - g) + S b.
module direction_pass
  use tiling, only: wp, ip, byte, span, tile_size, max_chunks, tile_span, chunk_count, &
                    chunk_tiles, window, entry_at
  use storage, only: pk
  use kernels, only: add_combination, inner_product
  use box, only: bounds, side_at, breakpoint
  use limited_memory, only: compact_form, y_part, s_part
  use update_pass, only: gradient_path, arriving
  implicit none (type, external)
  private
  public :: form_direction, project_direction

contains

  !> The step d to the subspace minimizer, which may lie outside the box, and the slope g'd.
  !> With `as_point` it is given as P(x + d), and the slope is that of the way there.
  subroutine form_direction(form, limits, path, solution, as_point, threads, direction, slope)
    type(compact_form), intent(in) :: form
    type(bounds), intent(in) :: limits
    type(gradient_path), intent(in) :: path
    real(wp), contiguous, intent(in) :: solution(:, :)
    logical, intent(in) :: as_point
    integer, intent(in) :: threads
    real(wp), contiguous, intent(out) :: direction(:)
    real(wp), intent(out) :: slope
    real(wp) :: slopes(max_chunks)
    integer(ip) :: chunk, chunks

    chunks = chunk_count(form%n)
    if (chunks == 1) then
      call form_chunk(form, limits, path, solution, as_point, 1_ip, direction, slopes(1))
    else
      !$omp parallel do num_threads(threads)
      do chunk = chunks, 1, -1
        call form_chunk(form, limits, path, solution, as_point, chunk, direction, slopes(chunk))
      end do
    end if
    slope = sum(slopes(:chunks))
  end subroutine form_direction

  !> It runs backwards, since the first pass has left its last tiles in the cache.
  pure subroutine form_chunk(form, limits, path, solution, as_point, chunk, direction, slope)
    type(compact_form), intent(in) :: form
    type(bounds), intent(in) :: limits
    type(gradient_path), intent(in) :: path
    real(wp), contiguous, intent(in) :: solution(:, :)
    logical, intent(in) :: as_point
    integer(ip), intent(in) :: chunk
    real(wp), contiguous, intent(inout) :: direction(:)
    real(wp), intent(out) :: slope
    ! A unit step must land on the bound in spite of rounding; the line search clips the excess.
    real(wp), parameter :: overshoot = 1 + 4 * epsilon(1.0_wp)
    real(wp) :: d(tile_size)
    integer(byte) :: states
    type(span) :: tiles, rows, stored
    integer(ip) :: tile, first, last, length, i

    slope = 0
    tiles = chunk_tiles(form%n, chunk)
    do tile = tiles%last, tiles%first, -1
      rows = tile_span(form%n, tile)
      stored = window(form%h, rows)
      first = rows%first
      last = rows%last
      length = last - first + 1
      call step_tile(length, form%pairs(:, :, :, tile), solution, path%g(first:last), &
                     form%h(stored%first:stored%last), form%theta, d)
      call hold_active(length, path%state(first:last), form%active(first:last), d, states)
      if (states == arriving) then
        do i = first, last
          if (path%state(i) /= arriving) cycle
          d(i - first + 1) = overshoot * (side_at(limits, i, -path%g(i)) - path%x(i))
        end do
      end if
      if (as_point) then
        stored = window(limits%lower, rows)
        call end_in_box(length, path%x(first:last), limits%lower(stored%first:stored%last), &
                        limits%upper(stored%first:stored%last), d, direction(first:last))
      else
        direction(first:last) = d(:length)
      end if
      slope = slope + inner_product(path%g(first:last), d(:length))
    end do
  end subroutine form_chunk

  ! The loops over a tile take plain arrays, since gfortran treats a pointer's stride as unknown.

  pure subroutine step_tile(length, pairs, solution, g, h, theta, d)
    integer(ip), intent(in) :: length
    real(pk), contiguous, intent(in) :: pairs(:, :, :)
    real(wp), contiguous, intent(in) :: solution(:, :)
    real(wp), intent(in) :: g(length), h(length), theta
    real(wp), intent(out) :: d(length)

    d = -g
    call add_combination(pairs(:, :, y_part), solution(:, y_part), d)
    d = d * h * (1 / theta)
    call add_combination(pairs(:, :, s_part), solution(:, s_part), d)
  end subroutine step_tile

  !> `states` is the union of the bits of `state`.
  pure subroutine hold_active(length, state, active, d, states)
    integer(ip), intent(in) :: length
    integer(byte), intent(in) :: state(length), active(length)
    real(wp), intent(inout) :: d(length)
    integer(byte), intent(out) :: states

    states = iany(state)
    if (states /= 0) d = d * (1 - active)
  end subroutine hold_active

  !> point = P(x + d), and d becomes the way there.
  pure subroutine end_in_box(length, x, lower, upper, d, point)
    integer(ip), intent(in) :: length
    real(wp), intent(in) :: x(length), lower(length), upper(length)
    real(wp), intent(inout) :: d(length)
    real(wp), intent(out) :: point(length)
    integer(ip) :: i

    !$omp simd
    do i = 1, length
      point(i) = min(max(x(i) + d(i), lower(i)), upper(i))
      d(i) = point(i) - x(i) + 0 * d(i)  ! so that clipping hides no NaN
    end do
  end subroutine end_in_box

  !> Bring x + d into the box as Morales and Nocedal (2011) do: project it, or if that is not
  !> a descent, go from the Cauchy point towards it as far as the box allows.
  pure subroutine project_direction(form, limits, path, cauchy_time, direction, slope)
    type(compact_form), intent(in) :: form
    type(bounds), intent(in) :: limits
    type(gradient_path), intent(in) :: path
    real(wp), intent(in) :: cauchy_time
    real(wp), contiguous, intent(inout) :: direction(:)
    real(wp), intent(out) :: slope
    real(wp) :: fraction, start
    integer(ip) :: i

    slope = 0
    do i = 1, form%n
      slope = slope + path%g(i) * clipped(i, direction(i))
    end do
    if (slope > 0) then
      fraction = 1
      do i = 1, form%n
        if (form%active(i) /= 0) cycle
        start = cauchy_step(i)
        fraction = min(fraction, breakpoint(path%x(i) + start, direction(i) - start, &
                                            entry_at(limits%lower, i), entry_at(limits%upper, i)))
      end do
      do i = 1, form%n
        if (form%active(i) /= 0) cycle
        direction(i) = cauchy_step(i) + max(fraction, 0.0_wp) * (direction(i) - cauchy_step(i))
      end do
    end if
    do i = 1, form%n
      if (form%active(i) == 0) direction(i) = clipped(i, direction(i))
    end do
    slope = inner_product(path%g, direction)

  contains

    pure real(wp) function clipped(j, step)
      integer(ip), intent(in) :: j
      real(wp), intent(in) :: step

      clipped = min(max(step, entry_at(limits%lower, j) - path%x(j)), &
                    entry_at(limits%upper, j) - path%x(j))
    end function clipped

    pure real(wp) function cauchy_step(j)
      integer(ip), intent(in) :: j

      cauchy_step = -cauchy_time * entry_at(form%h, j) * path%g(j) / form%theta
    end function cauchy_step

  end subroutine project_direction

end module direction_pass
