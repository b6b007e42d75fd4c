!> The point of a box that is nearest to y in the norm of the inverse of M. It is y - M f, where
!> the force f is positive only on an upper bound, and negative only on a lower one.
!>
!> The forces solve a dual problem of least squares with signs. The method is that of Lawson and
!> Hanson (1974, chapter 23), begun from the forces of the last projection.
module projection
  use tiling, only: wp, ip
  use triangular, only: solve_normal
  use active_set, only: active_factor, activate, release
  implicit none (type, external)
  private
  public :: project

  !> A violation of this fraction of the largest one of y is put down to rounding.
  real(wp), parameter :: negligible = 1.0e-10_wp

contains

  !> `over` is y - upper and `under` is y - lower. Only the leading block of `metric` is used.
  subroutine project(metric, over, under, factor, forces)
    real(wp), contiguous, intent(in) :: metric(:, :), over(:), under(:)
    type(active_factor), intent(inout) :: factor
    real(wp), contiguous, intent(inout) :: forces(:)
    real(wp), dimension(size(over)) :: sides, lengths, move, violation
    real(wp) :: tolerance
    integer(ip) :: p, i, k, change

    p = size(over, kind=ip)
    sides = sign(1.0_wp, forces)
    lengths = [(sqrt(metric(i, i)), i=1, p)]
    tolerance = negligible * maxval(max(over, -under, 0.0_wp) / lengths)
    call settle(over, under, sides, factor, forces)
    do change = 1, 3 * p  ! the method is finite, but rounding might make it cycle
      move = 0
      do k = 1, factor%count
        i = factor%members(k)
        move = move + metric(:p, i) * forces(i)
      end do
      violation = max(over - move, move - under) / lengths
      violation(factor%members(:factor%count)) = 0
      i = maxloc(violation, 1, kind=ip)
      if (.not. violation(i) > tolerance) return
      sides(i) = merge(1.0_wp, -1.0_wp, over(i) > move(i))
      call activate(factor, i, metric(factor%members(:factor%count), i), metric(i, i))
      call settle(over, under, sides, factor, forces)
      if (.not. abs(forces(i)) > 0) return  ! only rounding lets it leave at once
    end do
  end subroutine project

  !> Move the forces towards those that hold every member on its bound, and release each member
  !> whose force reaches zero on the way.
  subroutine settle(over, under, sides, factor, forces)
    real(wp), contiguous, intent(in) :: over(:), under(:), sides(:)
    type(active_factor), intent(inout) :: factor
    real(wp), contiguous, intent(inout) :: forces(:)
    real(wp) :: wanted(size(over)), fraction, crossing
    integer(ip) :: k, blocking

    do while (factor%count > 0)
      associate (set => factor%members(:factor%count), goal => wanted(:factor%count))
        goal = merge(over(set), under(set), sides(set) > 0)
        call solve_normal(factor%r, goal)
        fraction = 2
        blocking = 0
        do k = 1, factor%count
          if (goal(k) * sides(set(k)) > 0) cycle
          crossing = 0
          if (forces(set(k)) * sides(set(k)) > 0 .and. abs(goal(k)) <= huge(goal)) then
            crossing = forces(set(k)) / (forces(set(k)) - goal(k))
          end if
          if (crossing < fraction) blocking = k
          fraction = min(fraction, crossing)
        end do
        if (blocking == 0) then
          forces(set) = goal
          return
        end if
        if (fraction > 0) forces(set) = forces(set) + fraction * (goal - forces(set))
        forces(set(blocking)) = 0
      end associate
      call release(factor, blocking)
    end do
  end subroutine settle

end module projection
