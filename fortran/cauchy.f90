!> The generalized Cauchy point of Byrd, Lu, Nocedal and Zhu (1995, section 4): the first
!> minimizer of the quadratic model along P(x + t v), where v = -inverse(theta W) g.
!>
!> With z the displacement of the variables that have arrived at a bound, c = U'z, and
!> p = U'v and descent = -g'v over the others, the model's derivative on the current segment is
!>
!>     t (descent - p'Mp) - (descent + p'Mc).
module cauchy
  use tiling, only: wp, ip, entry_at
  use box, only: bounds, side_at
  use heap, only: min_heap, heapify, remove_first
  use limited_memory, only: compact_form, row_of_u, y_part, s_part
  use middle_matrix, only: middle_factors, factor_whole, solve_middle
  use update_pass, only: gradient_path, arriving
  implicit none (type, external)
  private
  public :: find_cauchy_point, first_segment

contains

  !> U'v on the first segment, before any variable has met a bound.
  pure subroutine first_segment(form, path, p)
    type(compact_form), intent(in) :: form
    type(gradient_path), intent(in) :: path
    real(wp), contiguous, intent(out) :: p(:, :)

    p(:, y_part) = -path%products(:size(p, 1), y_part) / form%theta
    p(:, s_part) = -path%products(:size(p, 1), s_part)
  end subroutine first_segment

  !> Marks the variables that arrive, and returns the time and U'(z + v) for the subspace step.
  subroutine find_cauchy_point(form, limits, path, queue, time, right, regular)
    type(compact_form), intent(in) :: form
    type(bounds), intent(in) :: limits
    type(gradient_path), intent(inout) :: path
    type(min_heap), intent(inout) :: queue
    real(wp), intent(out) :: time
    real(wp), contiguous, intent(out) :: right(:, :)
    logical, intent(out) :: regular
    real(wp), dimension(size(right, 1), 2) :: p, c, mp, row
    real(wp) :: descent, least, passed, horizon, velocity
    type(middle_factors) :: factors
    integer(ip) :: i

    call first_segment(form, path, p)
    right = p
    time = 0
    call factor_whole(form, factors)
    regular = factors%regular
    if (.not. regular) return

    c = 0
    descent = path%descent / form%theta
    least = epsilon(descent) * descent
    passed = 0
    horizon = -1
    queue%count = 0
    do while (descent > least)
      call solve_middle(form, factors, p, mp)
      time = max(passed, (descent + sum(mp * c)) / max(descent - sum(mp * p), least))
      if (.not. time > passed .or. time < form%theta * path%earliest) exit
      if (queue%count == 0) then
        if (time <= form%theta * horizon) exit
        call queue_breakpoints(path%times, horizon, 2 * time / form%theta, queue)
        if (queue%count == 0) exit
      end if
      if (time < form%theta * queue%times(1)) exit

      passed = form%theta * queue%times(1)
      time = passed
      i = queue%variables(1)
      call remove_first(queue)
      path%state(i) = arriving
      velocity = -entry_at(form%h, i) * path%g(i) / form%theta
      call row_of_u(form, i, row)
      c = c + (side_at(limits, i, velocity) - path%x(i)) * row
      p = p - velocity * row
      descent = descent + velocity * path%g(i)
    end do
    right = p + c
  end subroutine find_cauchy_point

  !> Queue the breakpoints between the old horizon and a new one. Most lie beyond it.
  subroutine queue_breakpoints(times, horizon, new_horizon, queue)
    real(wp), contiguous, intent(in) :: times(:)
    real(wp), intent(inout) :: horizon
    real(wp), value :: new_horizon
    type(min_heap), intent(inout) :: queue
    integer(ip) :: i

    new_horizon = min(new_horizon, huge(horizon) / 2)
    do i = 1, size(times, kind=ip)
      if (times(i) <= new_horizon .and. times(i) > horizon) then
        queue%count = queue%count + 1
        queue%times(queue%count) = times(i)
        queue%variables(queue%count) = i
      end if
    end do
    horizon = new_horizon
    call heapify(queue)
  end subroutine queue_breakpoints

end module cauchy
