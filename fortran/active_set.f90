!> The Cholesky factor of the principal submatrix G(A, A), as members enter and leave the set A.
module active_set
  use tiling, only: wp, ip
  use triangular, only: solve_transposed
  implicit none (type, external)
  private
  public :: active_factor, activate, release, downdate

  type :: active_factor
    integer(ip) :: count
    integer(ip), pointer, contiguous :: members(:) => null()
    real(wp), pointer, contiguous :: r(:, :) => null()  ! R'R = G(A, A)
  end type active_factor

contains

  !> Border the factor with member i, given G(A, i) and G(i, i).
  subroutine activate(factor, i, column, diagonal)
    type(active_factor), intent(inout) :: factor
    integer(ip), intent(in) :: i
    real(wp), intent(in) :: column(:), diagonal
    real(wp) :: solved(size(column))
    integer(ip) :: k

    solved = column
    call solve_transposed(factor%r, solved)
    k = factor%count + 1
    factor%r(:k - 1, k) = solved
    ! G may be singular to working precision, and the pivot can then round below zero.
    factor%r(k, k) = sqrt(max(diagonal - sum(solved**2), epsilon(diagonal) * abs(diagonal), &
                              tiny(diagonal)))
    factor%members(k) = i
    factor%count = k
  end subroutine activate

  !> Delete a column of the factor, and restore the triangle by plane rotations.
  subroutine release(factor, position)
    type(active_factor), intent(inout) :: factor
    integer(ip), intent(in) :: position
    real(wp) :: cosines(factor%count), sines(factor%count), column(factor%count), upper
    integer(ip) :: j, k

    factor%count = factor%count - 1
    do j = position, factor%count
      factor%members(j) = factor%members(j + 1)
      column(:j + 1) = factor%r(:j + 1, j + 1)
      do k = position, j - 1
        upper = cosines(k) * column(k) + sines(k) * column(k + 1)
        column(k + 1) = cosines(k) * column(k + 1) - sines(k) * column(k)
        column(k) = upper
      end do
      upper = hypot(column(j), column(j + 1))
      cosines(j) = column(j) / upper
      sines(j) = column(j + 1) / upper
      column(j) = upper
      factor%r(:j, j) = column(:j)
    end do
  end subroutine release

  !> Follow G -= v v' by hyperbolic rotations. If rounding defeats them, A is emptied.
  subroutine downdate(factor, v)
    type(active_factor), intent(inout) :: factor
    real(wp), contiguous, intent(in) :: v(:)
    real(wp) :: secants(factor%count), cosines(factor%count), sines(factor%count), rest
    integer(ip) :: j, k

    do j = 1, factor%count
      rest = v(factor%members(j))
      do k = 1, j - 1
        factor%r(k, j) = (factor%r(k, j) - sines(k) * rest) * secants(k)
        rest = cosines(k) * rest - sines(k) * factor%r(k, j)
      end do
      sines(j) = rest / factor%r(j, j)
      if (.not. abs(sines(j)) < 1) then
        factor%count = 0
        return
      end if
      cosines(j) = sqrt((1 - sines(j)) * (1 + sines(j)))
      secants(j) = 1 / cosines(j)
      factor%r(j, j) = factor%r(j, j) * cosines(j)
    end do
  end subroutine downdate

end module active_set
