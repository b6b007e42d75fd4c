!> The first of an iteration's two passes over the pairs. It stores the new pair, forms every
!> inner product that the direction will need, and notes how each variable stands to the box.
module update_pass
  use tiling, only: wp, ip, byte, span, tile_size, tile_span, chunk_count, chunk_tiles, window
  use storage, only: pk
  use kernels, only: add_products, add_two_products
  use box, only: bounds, breakpoint
  use limited_memory, only: compact_form, columns_in_use, y_part, s_part
  implicit none (type, external)
  private
  public :: gradient_path, step_taken, pair_sums, update_products

  !> How a variable stands. The last two are in the active set.
  integer(byte), parameter, public :: inside = 0    ! strictly between its bounds
  integer(byte), parameter, public :: leaving = 2   ! on a bound, and -g points into the box
  integer(byte), parameter, public :: resting = 1   ! on a bound, and it stays there
  integer(byte), parameter, public :: arriving = 3  ! the Cauchy step takes it to a bound

  !> What this pass learns of the path P(x - t h g), where g is zero for a resting variable.
  type :: gradient_path
    real(wp), pointer, contiguous :: x(:) => null(), g(:) => null()
    real(wp), pointer, contiguous :: times(:) => null()        ! the breakpoints, in a box
    integer(byte), pointer, contiguous :: state(:) => null()
    real(wp), pointer, contiguous :: products(:, :) => null()  ! [Y' h g, S' g]
    real(wp) :: descent = 0                                    ! g' h g
    real(wp) :: earliest = 0                                   ! the first breakpoint
  end type gradient_path

  !> The pair s = factor (new_x - old_x), y = factor (new_g - old_g). Slot 0 stores none.
  type :: step_taken
    integer(ip) :: slot
    real(wp) :: factor
    !> Whether the products of s with the older pairs are needed. BFGS without bounds needs none.
    logical :: with_older
    real(wp), pointer, contiguous :: old_x(:) => null(), old_g(:) => null()
    real(wp), pointer, contiguous :: new_x(:) => null(), new_g(:) => null()
  end type step_taken

  !> What the pass learns of the new pair, besides its products with the columns.
  type :: pair_sums
    real(wp) :: yy = 0, yy_moved = 0  ! y'hy over all variables, and over those that moved
    real(wp) :: predicted = 0         ! old_g's
    real(wp) :: squares = 0           ! s's
  end type pair_sums

  type, extends(pair_sums) :: chunk_sums
    real(wp) :: descent = 0, earliest = huge(1.0_wp), sy = 0, ss = 0
  end type chunk_sums

  ! The products of a stored column with the gradient, the new y over F, the new s, and s over A.
  integer, parameter :: with_g = 1, with_y = 2, with_s = 3

contains

  subroutine update_products(form, limits, step, threads, path, pair)
    type(compact_form), intent(inout) :: form
    type(bounds), intent(in) :: limits
    type(step_taken), intent(in) :: step
    integer, intent(in) :: threads
    type(gradient_path), intent(inout) :: path
    type(pair_sums), intent(out) :: pair
    type(chunk_sums) :: parts(chunk_count(form%n))
    real(wp) :: sums(3, columns_in_use(form), 2, size(parts))
    real(wp) :: active_sums(size(sums, 2), 2, size(parts))
    integer(ip) :: chunk, k

    if (size(parts, kind=ip) == 1) then
      call update_chunk(form, limits, step, path, 1_ip, parts(1), sums(:, :, :, 1), &
                        active_sums(:, :, 1))
    else
      !$omp parallel do num_threads(threads)
      do chunk = 1, size(parts, kind=ip)
        call update_chunk(form, limits, step, path, chunk, parts(chunk), sums(:, :, :, chunk), &
                          active_sums(:, :, chunk))
      end do
    end if
    do chunk = 2, size(parts, kind=ip)
      sums(:, :, :, 1) = sums(:, :, :, 1) + sums(:, :, :, chunk)
      active_sums(:, :, 1) = active_sums(:, :, 1) + active_sums(:, :, chunk)
    end do
    k = size(sums, 2, ip)
    path%products(:k, :) = sums(with_g, :, :, 1)
    path%descent = sum(parts%descent)
    path%earliest = minval(parts%earliest)
    pair = pair_sums(sum(parts%yy), sum(parts%yy_moved), sum(parts%predicted), sum(parts%squares))
    if (step%slot == 0) return
    if (.not. step%with_older) sums(with_s, step%slot, :, 1) = [sum(parts%sy), sum(parts%ss)]
    call record_pair(form, step%slot, sums(:, :, :, 1), active_sums(:, :, 1))
  end subroutine update_products

  subroutine update_chunk(form, limits, step, path, chunk, part, sums, active_sums)
    type(compact_form), intent(inout) :: form
    type(bounds), intent(in) :: limits
    type(step_taken), intent(in) :: step
    type(gradient_path), intent(inout) :: path
    integer(ip), intent(in) :: chunk
    type(chunk_sums), intent(out) :: part
    real(wp), contiguous, intent(out) :: sums(:, :, :), active_sums(:, :)
    real(wp) :: vectors(tile_size, 3, 2)
    type(span) :: tiles, rows, stored, of_h
    integer(ip) :: tile, length, k, i, j
    logical :: active_moved

    sums = 0
    active_sums = 0
    k = size(sums, 2, ip)
    tiles = chunk_tiles(form%n, chunk)
    do tile = tiles%first, tiles%last
      rows = tile_span(form%n, tile)
      stored = window(limits%lower, rows)
      of_h = window(form%h, rows)
      i = rows%first
      j = rows%last
      length = j - i + 1
      if (step%slot > 0 .and. .not. step%with_older) then
        call store_free_pair(length, step%factor, step%old_x(i:j), step%new_x(i:j), &
                             step%old_g(i:j), step%new_g(i:j), path%g(i:j), &
                             form%h(of_h%first:of_h%last), &
                             form%pairs(:, step%slot, s_part, tile), &
                             form%pairs(:, step%slot, y_part, tile), vectors, part)
        do j = y_part, s_part
          call add_two_products(length, vectors(:, :, j), form%pairs(:, :k, j, tile), sums(:, :, j))
        end do
        cycle
      end if
      if (size(path%times) == 0) then
        call free_path(length, path%g(i:j), form%h(of_h%first:of_h%last), vectors, part)
      else
        call find_breakpoints(length, path%x(i:j), path%g(i:j), form%h(of_h%first:of_h%last), &
                              limits%lower(stored%first:stored%last), &
                              limits%upper(stored%first:stored%last), &
                              path%times(i:j), path%state(i:j), vectors, part)
      end if
      if (step%slot > 0) then
        call take_differences(length, step%factor, step%old_x(i:j), step%new_x(i:j), &
                              step%old_g(i:j), step%new_g(i:j), &
                              form%pairs(:, step%slot, s_part, tile), &
                              form%pairs(:, step%slot, y_part, tile), part)
        call weigh_pair(length, form%pairs(:, step%slot, s_part, tile), &
                        form%pairs(:, step%slot, y_part, tile), form%h(of_h%first:of_h%last), &
                        form%active(i:j), vectors, part, active_moved)
      else
        vectors(:length, with_y:with_s, :) = 0
        active_moved = .false.
      end if
      call add_products(length, vectors(:, :, y_part), form%pairs(:, :k, y_part, tile), &
                        sums(:, :, y_part))
      call add_products(length, vectors(:, :, s_part), form%pairs(:, :k, s_part, tile), &
                        sums(:, :, s_part))
      if (.not. active_moved) cycle
      call add_active_rows(form%active(i:j), vectors, form%pairs(:, :, :, tile), active_sums)
    end do
  end subroutine update_chunk

  !> All of a tile's work on single vectors in one loop, when there are no bounds.
  pure subroutine store_free_pair(length, factor, old_x, new_x, old_g, new_g, g, h, s, y, vectors, &
                                  part)
    integer(ip), intent(in) :: length
    real(wp), intent(in) :: factor, old_x(length), new_x(length), old_g(length), new_g(length)
    real(wp), intent(in) :: g(length), h(length)
    real(pk), intent(out) :: s(length), y(length)
    real(wp), intent(inout) :: vectors(tile_size, 3, 2)
    type(chunk_sums), intent(inout) :: part
    real(wp) :: move, change, square, whole, moved, sy, ss, predicted, squares
    integer(ip) :: i

    whole = 0
    moved = 0
    sy = 0
    ss = 0
    predicted = 0
    squares = 0
    do i = 1, length
      s(i) = real(factor * (new_x(i) - old_x(i)), pk)
      y(i) = real(factor * (new_g(i) - old_g(i)), pk)
      move = s(i)
      change = y(i)
      vectors(i, with_g, s_part) = g(i)
      vectors(i, with_g, y_part) = h(i) * g(i)
      vectors(i, with_y, s_part) = change
      vectors(i, with_y, y_part) = h(i) * change
      square = change * (h(i) * change)
      whole = whole + square
      moved = moved + merge(square, 0.0_wp, abs(move) > 0)
      sy = sy + move * change
      ss = ss + move * (move / h(i))
      predicted = predicted + old_g(i) * move
      squares = squares + move * move
    end do
    part%yy = part%yy + whole
    part%yy_moved = part%yy_moved + moved
    part%sy = part%sy + sy
    part%ss = part%ss + ss
    part%predicted = part%predicted + predicted
    part%squares = part%squares + squares
  end subroutine store_free_pair

  pure subroutine free_path(length, g, h, vectors, part)
    integer(ip), intent(in) :: length
    real(wp), intent(in) :: g(length), h(length)
    real(wp), intent(inout) :: vectors(tile_size, 3, 2)
    type(chunk_sums), intent(inout) :: part

    vectors(:length, with_g, s_part) = g
    vectors(:length, with_g, y_part) = h * g
    part%descent = part%descent + dot_product(g, vectors(:length, with_g, y_part))
  end subroutine free_path

  pure subroutine find_breakpoints(length, x, g, h, lower, upper, times, state, vectors, part)
    integer(ip), intent(in) :: length
    real(wp), intent(in) :: x(length), g(length), h(length), lower(length), upper(length)
    real(wp), intent(inout) :: times(length)
    integer(byte), intent(inout) :: state(length)
    real(wp), intent(inout) :: vectors(tile_size, 3, 2)
    type(chunk_sums), intent(inout) :: part
    real(wp) :: code(tile_size), descent, earliest, velocity, time, slope, ahead, behind
    integer(ip) :: i

    descent = 0
    earliest = part%earliest
    !$omp simd reduction(+:descent) reduction(min:earliest)
    do i = 1, length
      slope = g(i)
      velocity = -h(i) * slope
      time = breakpoint(x(i), velocity, lower(i), upper(i))
      ! With no velocity, a variable on either bound rests there.
      behind = min(x(i) - lower(i), upper(i) - x(i))
      ahead = merge(time, behind, abs(velocity) > 0)
      time = merge(time, huge(time), ahead > 0)
      slope = merge(slope, 0.0_wp, ahead > 0)
      code(i) = merge(merge(real(inside, wp), real(leaving, wp), behind > 0), real(resting, wp), &
                      ahead > 0)
      times(i) = time
      vectors(i, with_g, s_part) = slope
      vectors(i, with_g, y_part) = h(i) * slope
      descent = descent - velocity * slope
      earliest = min(earliest, time)
    end do
    state = int(code(:length), byte)
    part%descent = part%descent + descent
    part%earliest = earliest
  end subroutine find_breakpoints

  pure subroutine take_differences(length, factor, old_x, new_x, old_g, new_g, s, y, part)
    integer(ip), intent(in) :: length
    real(wp), intent(in) :: factor, old_x(length), new_x(length), old_g(length), new_g(length)
    real(pk), intent(out) :: s(length), y(length)
    type(chunk_sums), intent(inout) :: part
    real(wp) :: move, predicted, squares
    integer(ip) :: i

    predicted = 0
    squares = 0
    do i = 1, length
      move = factor * (new_x(i) - old_x(i))
      s(i) = real(move, pk)
      y(i) = real(factor * (new_g(i) - old_g(i)), pk)
      predicted = predicted + old_g(i) * move
      squares = squares + move * move
    end do
    part%predicted = part%predicted + predicted
    part%squares = part%squares + squares
  end subroutine take_differences

  pure subroutine weigh_pair(length, s, y, h, active, vectors, part, active_moved)
    integer(ip), intent(in) :: length
    real(pk), intent(in) :: s(length), y(length)
    real(wp), intent(in) :: h(length)
    integer(byte), intent(in) :: active(length)
    real(wp), intent(inout) :: vectors(tile_size, 3, 2)
    type(chunk_sums), intent(inout) :: part
    logical, intent(out) :: active_moved
    real(wp) :: in_a(tile_size), whole, moved, travel, square
    integer(ip) :: i

    in_a(:length) = active
    whole = 0
    moved = 0
    travel = 0
    do i = 1, length
      vectors(i, with_y, s_part) = (1 - in_a(i)) * y(i)
      vectors(i, with_y, y_part) = (1 - in_a(i)) * y(i) * h(i)
      vectors(i, with_s, s_part) = s(i) / h(i)
      vectors(i, with_s, y_part) = s(i)
      square = y(i) * h(i) * y(i)
      whole = whole + square
      moved = moved + merge(square, 0.0_wp, abs(vectors(i, with_s, y_part)) > 0)
      travel = travel + in_a(i) * abs(s(i))
    end do
    part%yy = part%yy + whole
    part%yy_moved = part%yy_moved + moved
    active_moved = travel > 0
  end subroutine weigh_pair

  !> Few active variables move (only on their way to a bound), so their rows are summed one by one.
  pure subroutine add_active_rows(active, vectors, pairs, sums)
    integer(byte), contiguous, intent(in) :: active(:)
    real(wp), intent(in) :: vectors(tile_size, 3, 2)
    real(pk), contiguous, intent(in) :: pairs(:, :, :)
    real(wp), contiguous, intent(inout) :: sums(:, :)
    integer(ip) :: i, k

    k = size(sums, 1, ip)
    do i = 1, size(active, kind=ip)
      if (active(i) * abs(vectors(i, with_s, y_part)) <= 0) cycle
      sums(:, y_part) = sums(:, y_part) + vectors(i, with_s, y_part) * pairs(i, :k, y_part)
      sums(:, s_part) = sums(:, s_part) + vectors(i, with_s, s_part) * pairs(i, :k, s_part)
    end do
  end subroutine add_active_rows

  !> The row and column of the newest pair in each small matrix.
  subroutine record_pair(form, slot, sums, active_sums)
    type(compact_form), intent(inout) :: form
    integer(ip), intent(in) :: slot
    real(wp), contiguous, intent(in) :: sums(:, :, :), active_sums(:, :)
    integer(ip) :: j

    do j = 1, size(sums, 2, ip)
      form%sy(slot, j) = sums(with_s, j, y_part)
      form%ss(slot, j) = sums(with_s, j, s_part)
      form%ss(j, slot) = sums(with_s, j, s_part)
      form%yy_free(slot, j) = sums(with_y, j, y_part)
      form%yy_free(j, slot) = sums(with_y, j, y_part)
      form%ss_active(slot, j) = active_sums(j, s_part)
      form%ss_active(j, slot) = active_sums(j, s_part)
      form%cross(slot, j) = active_sums(j, y_part)
      form%cross(j, slot) = -sums(with_y, j, s_part)
    end do
  end subroutine record_pair

end module update_pass
