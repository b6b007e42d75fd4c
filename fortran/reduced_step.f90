!> The quasi-Newton step of a dense inverse Hessian H that keeps a set A of variables on their
!> bounds:  d = -H (g - lambda), where lambda is zero off A and H(A, A) lambda(A) = (H g)(A).
!>
!> A step with s(A) = 0 leaves H(A, A) unchanged under BFGS, so its Cholesky factor needs
!> an update only when a variable enters or leaves A. The other methods subtract a term of rank one.
module reduced_step
  use tiling, only: wp, ip, byte
  use box, only: at_lower, at_upper
  use dense, only: dense_matrix, element
  use triangular, only: solve_normal
  use active_set, only: active_factor, activate, release
  implicit none (type, external)
  private
  public :: find_multipliers

contains

  !> Starting from the last A, release the variables whose multiplier has the wrong sign and hold
  !> those that d would push out of the box. Releases cease after a few rounds, so this ends.
  subroutine find_multipliers(matrix, hg, sides, factor, multipliers)
    type(dense_matrix), intent(in) :: matrix
    real(wp), contiguous, intent(in) :: hg(:)
    integer(byte), contiguous, intent(in) :: sides(:)
    type(active_factor), intent(inout) :: factor
    real(wp), contiguous, intent(out) :: multipliers(:)
    integer, parameter :: releasing_rounds = 4
    real(wp) :: lambda(size(hg)), d
    logical :: active(size(hg)), changed
    integer(ip) :: i, k, solved
    integer :: round

    active = .false.
    do k = factor%count, 1, -1
      active(factor%members(k)) = sides(factor%members(k)) /= 0
      if (.not. active(factor%members(k))) call release(factor, k)
    end do
    round = 0
    changed = .true.
    do while (changed)
      round = round + 1
      changed = .false.
      solved = factor%count
      do k = 1, solved
        lambda(k) = hg(factor%members(k))
      end do
      call solve_normal(factor%r, lambda(:solved))
      do i = 1, size(hg, kind=ip)
        if (active(i) .or. sides(i) == 0) cycle
        d = -hg(i)
        do k = 1, solved
          d = d + element(matrix, i, factor%members(k)) * lambda(k)
        end do
        if (points_inward(d, sides(i))) cycle
        call activate(factor, i, [(element(matrix, i, factor%members(k)), k=1, factor%count)], &
                      element(matrix, i, i))
        active(i) = .true.
        changed = .true.
      end do
      if (round > releasing_rounds) cycle
      do k = solved, 1, -1
        if (.not. points_inward(-lambda(k), sides(factor%members(k)))) cycle
        active(factor%members(k)) = .false.
        call release(factor, k)
        changed = .true.
      end do
    end do
    multipliers = 0
    do k = 1, factor%count
      multipliers(factor%members(k)) = lambda(k)
    end do
  end subroutine find_multipliers

  pure logical function points_inward(component, side)
    real(wp), intent(in) :: component
    integer(byte), intent(in) :: side

    points_inward = (side == at_lower .and. component > 0) &
                    .or. (side == at_upper .and. component < 0)
  end function points_inward

end module reduced_step
